import * as Context from "effect/Context";
import { refusalNotice, type ServerHost, serverHost, toBean, toKeyedBean } from "../app/internal.ts";
import { type DepValues, inputDefinition } from "../bean/definition.ts";
import { aNeedsRecord } from "../bean/needs.ts";
import { Phase } from "../bean/phase.ts";
import { checkName, fromSpec } from "../bean/spec.ts";
import { quote } from "../errors/describe.ts";
import {
  aBoolean,
  aDuration,
  aFunction,
  check,
  checkFields,
  checkKey,
  orFunction,
  type Rule,
  toMillis,
} from "../errors/validate.ts";
import type { BeanSpec, HookContext } from "../types/bean.ts";
import type { Needs } from "../types/needs.ts";
import type { Listener } from "./listener.ts";

interface SharedSpec extends Pick<BeanSpec<object>, "startTimeout" | "stopTimeout"> {
  readonly needs?: Needs;
  readonly preStopDelay?: unknown;
}

const SHARED_RULES = {
  needs: aNeedsRecord,
  probes: aBoolean,
  preStopDelay: orFunction(aDuration),
  startTimeout: aDuration,
  stopTimeout: aDuration,
  succeeded: aFunction,
  onError: aFunction,
};

/** The value of a field. If the field is a function, it is called with `deps`. */
export async function fieldValue<T>(name: string, field: unknown, deps: DepValues, rule: Rule): Promise<T> {
  const value = typeof field === "function" ? await field(deps) : field;
  check("listen", `the result of ${quote(name)}`, value, rule);
  return value;
}

interface Kind {
  readonly rules: Readonly<Record<string, Rule>>;
  readonly required: readonly string[];
  /** The name of the input that holds the request in each scope. */
  readonly input: string;
  /** Makes the bean's value. `running` returns the current listener. The default value has only `addr`. */
  value?(running: () => Listener<unknown> | undefined): object;
  open(host: ServerHost, deps: DepValues, ctx: HookContext): Listener<unknown> | Promise<Listener<unknown>>;
}

/** A bean in `Phase.server` that opens a listener at each start, and drains it at each stop. */
export function serverBean(keyOrName: unknown, spec: SharedSpec, kind: Kind): never {
  const action = "define a server";
  const isNamed = typeof keyOrName === "string";
  const key = isNamed ? Context.Service(checkName(action, keyOrName)) : checkKey(action, keyOrName);
  checkFields(`define server ${quote(key.key)}`, spec, { ...SHARED_RULES, ...kind.rules }, kind.required);
  const runs = new WeakMap<object, { readonly listener: Listener<unknown>; readonly delay: number }>();
  const deferUntilRelease = new WeakMap<object, HookContext["defer"]>();
  const hooks: BeanSpec<object, Needs> = {
    needs: spec.needs,
    phase: Phase.server,
    startTimeout: spec.startTimeout,
    stopTimeout: spec.stopTimeout,
    acquire(_, ctx) {
      const noteRefusal = refusalNotice(ctx);
      const server: object = kind.value?.(() => runs.get(server)?.listener ?? void noteRefusal()) ?? {
        get addr() {
          return runs.get(server)?.listener.addr;
        },
      };
      deferUntilRelease.set(server, ctx.defer);
      return server;
    },
    async start(self, deps, ctx) {
      const delay = toMillis(await fieldValue("preStopDelay", spec.preStopDelay ?? 0, deps, aDuration));
      const listener = await kind.open(serverHost(ctx), deps, ctx);
      // If the app has given up on this start, the port must be closed again. A server with no port does not read
      // `ctx.signal`, because workerd forbids making a signal while a worker boots.
      if (listener.addr !== undefined && ctx.signal.aborted) {
        listener.abortDrain();
        await listener.finished;
        throw ctx.signal.reason;
      }
      runs.set(self, { listener, delay });
      ctx.defer(() => {
        runs.delete(self);
        // The stop's time may run out before those commits end, and the process must not exit before their answers.
        const { lastAnswers } = listener;
        if (lastAnswers) deferUntilRelease.get(self)!(() => lastAnswers);
        return listener.finished;
      });
    },
    stop(self, _, { signal }): unknown {
      const run = runs.get(self);
      return run?.listener.drain(run.delay, signal);
    },
  };
  const beans = [{ ...fromSpec(key, hooks), isServer: true }, inputDefinition(kind.input)];
  return isNamed ? toKeyedBean(key, beans) : toBean(beans);
}
