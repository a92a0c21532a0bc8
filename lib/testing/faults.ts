// The failures that `testLifecycle` injects, each as a change to one bean.

import { type BeanHook, type Definition, isStartable } from "../bean/definition.ts";
import { policySchedule } from "../bean/policy.ts";

export interface Fault {
  /** Follows the bean's name in the test's. */
  readonly title: string;
  /** Whether the bean gets over it, so that no call fails. */
  readonly recovers?: true;
  /** `fail` throws the injected error. `over` is to be called once the bean has recovered, or has failed to. */
  inject(bean: Definition, fail: () => never, over: () => void): Definition;
}

const ONCE_MORE = policySchedule({ times: 1, delay: 0 });

/** On the way up a step fails instead of running. A real policy could go on for ever. */
const instead = (step: "acquire" | "init" | "start" | "commit"): Fault => ({
  title: `fails in ${step}`,
  inject: (bean, fail) => ({ ...bean, [step]: fail, retry: bean.retry && ONCE_MORE }),
});

// On the way down a step fails afterwards, or it would itself leak.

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
  inject(bean, fail, over) {
    let tries = 0;
    const init: BeanHook = (self, deps, ctx) => {
      if (++tries === 1) fail();
      over();
      return bean.init?.(self, deps, ctx);
    };
    return { ...bean, init, retry: ONCE_MORE };
  },
};

const RESTARTED: Fault = {
  title: "is restarted",
  recovers: true,
  inject(bean, fail, over) {
    let starts = 0;
    const start: BeanHook = (self, deps, ctx) => {
      if (++starts === 1) ctx.fork(fail);
      else over();
      return bean.start!(self, deps, ctx);
    };
    return { ...bean, start, restart: ONCE_MORE };
  },
};

/** A fault of the instances that a bean hands out. */
const inDelegate = (fault: Fault): Fault => ({
  ...fault,
  inject: ({ delegate, ...bean }, fail, over) => ({
    ...bean,
    delegate: { ...delegate!, bean: fault.inject(delegate!.bean, fail, over) },
  }),
});

export function faultsOf(bean: Definition): Fault[] {
  if (bean.delegate) return faultsOf(bean.delegate.bean).map(inDelegate);
  if (bean.kind !== "made" && bean.kind !== "part") return [];
  const faults = [instead("acquire"), instead("init")];
  if (isStartable(bean) && (bean.autoStart || bean.lifetime === "singleton")) {
    faults.push(instead("start"), IN_STOP);
  }
  if (bean.commit) faults.push(instead("commit"));
  faults.push(IN_RELEASE);
  if (bean.retry) faults.push(RETRIED);
  if (bean.restart && bean.lifetime === "singleton") faults.push(RESTARTED);
  return faults;
}
