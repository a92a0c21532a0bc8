import * as Context from "effect/Context";
import { type ServerHost, serverHost, toBean, toKeyedBean } from "../app/internal.ts";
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
  type Rule,
  toMillis,
} from "../errors/validate.ts";
import type { BeanSpec, HookContext } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import type { Needs } from "../types/needs.ts";
import type { Listener } from "./listener.ts";

interface SharedSpec {
  readonly needs?: Needs;
  readonly preStopDelay?: Fx.DurationInput;
}

const SHARED_RULES = { needs: aNeedsRecord, probes: aBoolean, preStopDelay: aDuration, succeeded: aFunction };

export const aListenField = (rules: Rule): Rule => (listen) =>
  typeof listen === "function" ? undefined : rules(listen);

/** The options that `listen` holds or returns. */
export async function listenOptions<Options>(
  listen: unknown,
  deps: DepValues,
  rules: Rule,
): Promise<Options> {
  const options = typeof listen === "function" ? await listen(deps) : listen;
  check("listen", `the result of "listen"`, options, rules);
  return options;
}

interface Kind {
  readonly rules: Readonly<Record<string, Rule>>;
  readonly required: readonly string[];
  /** The input that each of its scopes is given. */
  readonly input: string;
  open(host: ServerHost, deps: DepValues, ctx: HookContext): Promise<Listener<unknown>>;
}

/** A bean in `Phase.server` that opens a listener at each start, and drains it at each stop. */
export function serverBean(keyOrName: unknown, spec: SharedSpec, kind: Kind): never {
  const action = "define a server";
  const isNamed = typeof keyOrName === "string";
  const key = isNamed ? Context.Service(checkName(action, keyOrName)) : checkKey(action, keyOrName);
  checkFields(`define server ${quote(key.key)}`, spec, { ...SHARED_RULES, ...kind.rules }, kind.required);
  const listeners = new WeakMap<object, Listener<unknown>>();
  const hooks: BeanSpec<object, Needs> = {
    needs: spec.needs,
    phase: Phase.server,
    acquire() {
      const server: object = {
        get addr() {
          return listeners.get(server)?.addr;
        },
      };
      return server;
    },
    async start(self, deps, ctx) {
      const listener = await kind.open(serverHost(ctx), deps, ctx);
      listeners.set(self, listener);
      ctx.defer(() => {
        listeners.delete(self);
        return listener.finished;
      });
    },
    stop: (self, _, { signal }): unknown =>
      listeners.get(self)?.drain(toMillis(spec.preStopDelay ?? 0), signal),
  };
  const beans = [fromSpec(key, hooks), inputDefinition(kind.input)];
  return isNamed ? toKeyedBean(key, beans) : toBean(beans);
}
