// A `start` that ends after the app has stopped waiting for it, in each kind of bean that wraps a user's hooks.

import { assertEquals, assertRejects } from "@std/assert";
import * as Layer from "effect/Layer";
import { Bean, type HookContext, StartError } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { aborted, gate, key, type Loose, type LooseApp, type Spec } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

type Start = (beans: Loose[]) => Promise<LooseApp>;

async function within(starting: Promise<LooseApp>, use: (app: LooseApp) => Promise<unknown>) {
  await using app = await starting;
  await use(app);
}

const inScope = (app: LooseApp) => app.withScope((scope) => scope.resolve(key("A")));

const KINDS: Record<string, (bean: (spec?: Spec) => Loose, start: Start) => Promise<unknown>> = {
  "a singleton": (bean, start) => start([bean()]),
  "a shared bean": (bean, start) => start([Bean.shared(bean())]),
  "a bean in a plain layer": (bean, start) => start([Layer.merge(bean(), Layer.empty)]),
  "a bean in Bean.fromLayer": (bean, start) => start([Bean.fromLayer(bean(), { provides: [key("A")] })]),
  "a scoped bean": (bean, start) => within(start([bean({ lifetime: "scoped" })]), inScope),
  "a transient": (bean, start) => within(start([bean({ lifetime: "transient" })]), inScope),
  "a tenant": (bean, start) =>
    within(start([Bean.value(key("Id"), 1), Bean.per(key("Id"), bean())]), inScope),
  "a child's bean": (bean, start) => within(start([]), (app) => app.child([bean()])),
  "a replacement": (bean, start) => within(start([Bean.value(key("A"), 1)]), (app) => app.replace(bean())),
};

for (const [kind, run] of Object.entries(KINDS)) {
  Deno.test(`${kind} that starts after its startTimeout is stopped, and its tasks end`, async () => {
    const { t, clock, start, told } = timed();
    const starting = gate();
    async function late(_self: unknown, _deps: unknown, { defer, fork, every, consume }: HookContext) {
      await starting.wait();
      defer(t.note("cleanup"));
      fork((signal) => aborted(signal).finally(t.note("task ended")));
      every(10, t.note("ran"));
      consume(new ReadableStream({ cancel: t.note("source ended") }), () => {});
    }
    const bean = (spec?: Spec) => t.service("A", { start: late, startTimeout: 50, ...spec });
    await assertRejects(() => clock.through(run(bean, start)), StartError, "startTimeout");
    assertEquals(t.take().slice(-2), ["start A", "release A"]);
    starting.open();
    await idle();
    assertEquals([t.log.toSorted(), told(), clock.timers.size], [
      ["cleanup", "source ended", "stop A", "task ended"],
      [],
      0,
    ]);
  });
}
