// The failures that `testLifecycle` injects, each as a change to one bean.

import { type BeanHook, type Definition, isStartable } from "../bean/definition.ts";
import { policySchedule } from "../bean/policy.ts";

export interface Fault {
  /** The text that follows the bean's name in the test's name. */
  readonly title: string;
  /** Whether the bean recovers from the fault, so that no call fails. */
  readonly recovers?: true;
  /** `fail` throws the injected error. Call `recovered` once the bean is tried or started again. */
  inject(bean: Definition, fail: () => never, recovered: () => void): Definition;
}

const ONCE_MORE = policySchedule({ times: 1, delay: 0 });

/**
 * Replaces a step with a failure. A retry policy is limited to one retry, because the real one could go on for
 * ever.
 */
const failingIn = (step: "acquire" | "init" | "start" | "commit"): Fault => ({
  title: `fails in ${step}`,
  inject: (bean, fail) => ({ ...bean, [step]: fail, retry: bean.retry && ONCE_MORE }),
});

// A stop or a release fails only after the bean's own cleanups have run, or the fault itself would cause a leak.

const IN_STOP: Fault = {
  title: "fails in stop",
  inject: (bean, fail) => ({
    ...bean,
    start(self, deps, ctx) {
      ctx.defer(fail);
      return bean.start?.(self, deps, ctx);
    },
  }),
};

const IN_RELEASE: Fault = {
  title: "fails in release",
  inject: (bean, fail) => ({
    ...bean,
    acquire(deps, ctx) {
      ctx.defer(fail);
      return bean.acquire!(deps, ctx);
    },
  }),
};

const RETRIED: Fault = {
  title: "is retried",
  recovers: true,
  inject(bean, fail, recovered) {
    let tries = 0;
    const init: BeanHook = (self, deps, ctx) => {
      if (++tries === 1) fail();
      recovered();
      return bean.init?.(self, deps, ctx);
    };
    return { ...bean, init, retry: ONCE_MORE };
  },
};

const RESTARTED: Fault = {
  title: "is restarted",
  recovers: true,
  inject(bean, fail, recovered) {
    let starts = 0;
    const start: BeanHook = (self, deps, ctx) => {
      if (++starts === 1) ctx.fork(fail);
      else recovered();
      return bean.start!(self, deps, ctx);
    };
    return { ...bean, start, restart: ONCE_MORE };
  },
};

/** Applies a fault to the instances that a `Bean.per` hands out. */
const inDelegate = (fault: Fault): Fault => ({
  ...fault,
  inject: ({ delegate, ...bean }, fail, recovered) => ({
    ...bean,
    delegate: { ...delegate!, bean: fault.inject(delegate!.bean, fail, recovered) },
  }),
});

export function faultsOf(bean: Definition): Fault[] {
  if (bean.delegate) return faultsOf(bean.delegate.bean).map(inDelegate);
  if (bean.kind !== "made" && bean.kind !== "part") return [];
  const faults = [failingIn("acquire"), failingIn("init")];
  if (isStartable(bean) && (bean.autoStart || bean.lifetime === "singleton")) {
    faults.push(failingIn("start"), IN_STOP);
  }
  if (bean.commit) faults.push(failingIn("commit"));
  faults.push(IN_RELEASE);
  if (bean.retry) faults.push(RETRIED);
  if (bean.restart && bean.lifetime === "singleton") faults.push(RESTARTED);
  return faults;
}
