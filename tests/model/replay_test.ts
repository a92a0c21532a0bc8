// What happens in a scope depends on the definitions and the values, and never on the scopes that came before it.
// deno-lint-ignore-file no-import-prefix

import fc from "npm:fast-check@4.11.0";
import { assertEquals } from "@std/assert";
import { App, Bean, type HookContext } from "@beanpole/core";
import { key, type Loose, type LooseApp } from "../support/beans.ts";

const OTHER_SCOPES = 300;

/** What a bean does in one kind of scope. */
const conduct = fc.record({
  waits: fc.boolean(),
  /** A bit for each earlier bean whose provider it calls, after any wait. */
  provides: fc.nat(31),
  gives: fc.constantFrom("nothing", "its own", "a need's", "a provider's", "a cached one", "an error"),
});

const scenario = fc.record({
  beans: fc.array(
    fc.record({ needs: fc.nat(31), commits: fc.boolean(), probe: conduct, other: conduct }),
    { minLength: 1, maxLength: 5 },
  ),
  concurrency: fc.constantFrom(1, Infinity),
});
type Scenario = typeof scenario extends fc.Arbitrary<infer T> ? T : never;

function world({ beans, concurrency }: Scenario) {
  const log: string[] = [];
  const resource = (name: string) => ({ close: () => void log.push(`close ${name}`) });
  const earlier = (bits: number, index: number) =>
    beans.slice(0, index).flatMap((_, each) => bits >> each & 1 ? [`b${each}`] : []);

  const list = beans.map((plan, index) => {
    const name = `b${index}`;
    const give = ({ kind, db, lazyDb }: Loose): Loose => {
      const { gives } = plan[kind as "probe"];
      log.push(`give ${name}`);
      if (gives === "an error") throw new Error(name);
      if (gives === "a provider's") return lazyDb().then(({ primary }: Loose) => primary);
      if (gives === "a cached one") {
        return db.cache.get(name) ?? db.cache.set(name, resource("cached")).get(name);
      }
      return { nothing: null, "its own": resource(name), "a need's": db.primary }[gives];
    };
    async function afterAWait(deps: Loose, { app }: HookContext) {
      await undefined;
      for (const other of earlier(plan[deps.kind as "probe"].provides, index)) {
        await app.currentScope()!.resolve(key(other));
      }
      return give(deps);
    }
    return Bean.define(name, {
      lifetime: "scoped",
      needs: {
        kind: key("kind"),
        db: key("db"),
        lazyDb: Bean.provider(key("lazyDb")),
        ...Object.fromEntries(earlier(plan.needs, index).map((need) => [need, key(need)])),
      },
      acquire: (deps, ctx): unknown => plan[deps.kind as "probe"].waits ? afterAWait(deps, ctx) : give(deps),
      commit: plan.commits ? () => log.push(`commit ${name}`) : undefined,
    });
  });
  const db = (name: string) =>
    Bean.define(name, { acquire: () => ({ primary: resource(name), cache: new Map() }) });
  // It lets a bean be claimed, and still wait for its turn, when another asks for it.
  const all = Bean.define("all", {
    lifetime: "scoped",
    needs: Object.fromEntries(list.toReversed().map((bean) => [bean.key, bean])),
  });

  async function play(app: LooseApp, kind: string) {
    const work = app.withScope((scope) => scope.resolve(all), [Bean.value(key("kind"), kind)]);
    const outcome = await work.then(() => "done", (error) => error.message);
    return [...log.splice(0), outcome];
  }
  const start = (): Promise<LooseApp> =>
    App.start([db("db"), db("lazyDb"), Bean.input(key("kind")), list.toReversed(), all] as Loose[], {
      concurrency,
      onEvent: () => {}, // Some drawn beans cause warnings, which an app with no observer would print.
    });
  return { start, play };
}

Deno.test(`a scope is played the same on a new app and after ${OTHER_SCOPES} other scopes`, async () => {
  const property = fc.asyncProperty(scenario, async (drawn) => {
    const { start, play } = world(drawn);
    await using used = await start();
    const first = await play(used, "probe");
    await using fresh = await start();
    for (const app of [used, fresh]) {
      for (let count = 0; count < OTHER_SCOPES; count++) await play(app, "other");
      assertEquals(await play(app, "probe"), first);
    }
  });
  await fc.assert(property, { numRuns: 40, seed: 1 });
});
