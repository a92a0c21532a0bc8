import {
  assert,
  assertEquals,
  assertMatch,
  assertRejects,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import * as Option from "effect/Option";
import * as Tracer from "effect/Tracer";
import { App, Phase, WiringError } from "@beanpole/core";
import { key, throws, Trace } from "../support/beans.ts";
import { ManualClock } from "../support/clock.ts";

function timedApp() {
  const t = new Trace();
  const clock = new ManualClock();
  const takes = (millis: number) => () => clock.sleep(millis);
  return clock.through(App.start([
    t.service("Http", { needs: ["Db", "Cache"], start: takes(10) }),
    t.bean("Cache", { init: takes(5) }),
    t.bean("Db", { needs: ["Config"], init: takes(20) }),
    t.bean("Config", { acquire: takes(10) }),
    t.bean("Mailer", { lazy: true }),
  ], { context: clock.context }));
}

Deno.test("a report prints as a timeline, with the critical path marked", async () => {
  await using app = await timedApp();
  const report = app.report();
  assertEquals(String(report).split("\n"), [
    "Boot took 40 ms  (░ acquire  ▒ init  █ start  * critical path)",
    "  Cache  |▒▒▒▒▒▒                                  |   5.0 ms  ready",
    "* Config |░░░░░░░░░░░                             |    10 ms  ready",
    "* Db     |          ▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒▒         |    20 ms  ready",
    "* Http   |                              ██████████|    10 ms  running",
    "  Mailer |                                        |           unbuilt",
    "Critical path: Config -> Db -> Http",
  ]);
  assertEquals(Deno.inspect(report), String(report));
});

Deno.test("a report converts to JSON, and is still there after the close", async () => {
  const app = await timedApp();
  await app.close();
  const { bootTime, criticalPath, beans } = JSON.parse(JSON.stringify(app.report()));
  assertEquals([bootTime, criticalPath], [40, ["Config", "Db", "Http"]]);
  assertEquals(beans[2], {
    name: "Db",
    phase: 0,
    needs: ["Config"],
    state: "released",
    steps: [{ step: "acquire", at: 10, duration: 0 }, { step: "init", at: 10, duration: 20 }, {
      step: "release",
      at: 40,
      duration: 0,
    }],
  });
});

Deno.test("a report shows a failed bean, and keeps an odd name on its line", async () => {
  await using app = await App.start([new Trace().bean("a\n\x1b[2J", { lazy: true, init: throws("no") })]);
  await assertRejects(() => app.resolve(key("a\n\x1b[2J")));
  assertMatch(String(app.report()).split("\n")[1], /^ {2}a\\x0a\\x1b\[2J \|.* failed$/);
});

Deno.test("a plan runs nothing, and draws the graph grouped by phase", () => {
  const t = new Trace();
  const plan = App.plan([
    t.service("Http", { phase: Phase.server, needs: ["Db"] }),
    t.service("Jobs", { needs: ["Db"] }),
    t.bean("Db"),
  ]);
  assertEquals([plan.beans, t.log], [["Db", "Http", "Jobs"], []]);
  assertEquals(plan.toMermaid().split("\n"), [
    "flowchart TB",
    `  subgraph p0["phase 0"]`,
    `    n2["Jobs"]`,
    "  end",
    `  subgraph p1["phase server"]`,
    `    n1["Http"]`,
    "  end",
    `  n0["Db"]`,
    "  n1 --> n0",
    "  n2 --> n0",
  ]);
});

Deno.test("a name stays text in the diagram, whatever it holds", () => {
  for (
    const name of [
      `"]; click n0 call x()`,
      "<img src=x>",
      "`**bold**`",
      "end",
      "#quot;",
      "%%{init: {}}%%",
      "$$x$$",
      "fa:fa-user",
      "日本 🌱",
    ]
  ) {
    const [, label] = App.plan([new Trace().bean(name)]).toMermaid().match(
      /^flowchart TB\n {2}n0\["((?:[\p{L}\p{N} ]|#\d+;)+)"\]$/u,
    )!;
    assertEquals(label.replace(/#(\d+);/g, (_, code) => String.fromCodePoint(code)), name);
  }
});

function recorder() {
  const spans: Tracer.NativeSpan[] = [];
  const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] });
  const tree = () =>
    spans.map(({ name, parent, status }) =>
      `${(Option.getOrUndefined(parent) as Tracer.Span | undefined)?.name ?? ""} > ${name}: ${
        status._tag === "Ended" ? status.exit._tag : "open"
      }`
    );
  return { tracer, tree };
}

Deno.test("with a tracer, each step is a span under its boot or close", async () => {
  const bean = new Trace().service("A", {
    init: () => Effect.withSpan(Effect.void, "migrate"),
    stop: throws("no"),
  });
  const ways = {
    context: (tracer: Tracer.Tracer) =>
      App.start([bean], { context: Context.make(Tracer.Tracer, tracer) }).then((app) => app.close()),
    layer: (tracer: Tracer.Tracer) =>
      Effect.runPromise(Effect.withTracer(Effect.provide(Effect.void, App.layer([bean])), tracer)),
    list: (tracer: Tracer.Tracer) =>
      App.start([bean, Layer.succeed(Tracer.Tracer, tracer)]).then((app) => app.close()),
  };
  for (const [way, run] of Object.entries(ways)) {
    const { tracer, tree } = recorder();
    await assertRejects(() => run(tracer));
    assertEquals(tree(), [
      " > beanpole.boot: Success",
      "beanpole.boot > acquire A: Success",
      "beanpole.boot > init A: Success",
      "init A > migrate: Success",
      "beanpole.boot > start A: Success",
      " > beanpole.close: Failure",
      "beanpole.close > stop A: Failure",
      "beanpole.close > release A: Success",
    ], way);
  }
});

Deno.test("without a tracer no span is made", async () => {
  await using app = await App.start([
    new Trace().bean("A", { acquire: () => Effect.option(Effect.currentSpan) }),
  ]);
  assert(Option.isNone(app.get(key("A"))));
});

Deno.test("two different beans of one name are each given their place in the list", () => {
  const t = new Trace();
  const [db, other] = [t.bean("Db"), t.bean("Db")];
  const problem = (...args: Parameters<typeof App.plan>) =>
    assertThrows(() => App.plan(...args), WiringError).message;
  assertStringIncludes(
    problem([false, db, [t.bean("Web"), db, [other]]]),
    `two different beans for "Db", at list[1] and list[2][2][0]. Keep one`,
  );
  assertStringIncludes(
    problem([db], { overrides: [other, [t.bean("Db")]] }),
    `"Db", at overrides[0] and overrides[1][0]. `,
  );
});

Deno.test("a plan with `only` draws one bean and what it needs", () => {
  const t = new Trace();
  const others = Array.from({ length: 600 }, (_, n) => t.bean(`B${n}`, { needs: ["Db"] }));
  const plan = App.plan([t.bean("Db"), others], { only: [key("B7")] });
  assertEquals(plan.toMermaid().split("\n"), ["flowchart TB", `  n0["Db"]`, `  n1["B7"]`, "  n1 --> n0"]);
});
