// Each test simulates a release of Effect or OpenTelemetry in which a private detail has changed.

import { assertEquals, assertMatch } from "@std/assert";
import { deno, importMap, project } from "../support/process.ts";

/** Runs `program`. Each entry of `changes` replaces some exports of a module of Effect, whose own are in `real`. */
function run(changes: Record<string, string>, program: string) {
  const modules = Object.entries(changes).map(([name, source]) => {
    const real = `"npm:effect@^4.2.1/${name}"`;
    const text = `import * as real from ${real}; export * from ${real}; ${source}`;
    return [`effect/${name}`, `data:text/javascript;base64,${btoa(text)}`];
  });
  const map = importMap({ ...Object.fromEntries(modules), "@beanpole/core": project("mod.ts") });
  const imports = ["Context", "Effect", "Layer", "LayerMap"].map((name) =>
    `import * as ${name} from "effect/${name}";`
  );
  const source = `${imports.join("")}
    import { App, Bean } from "@beanpole/core";
    const db = Bean.define("db", { acquire: () => console.log("acquired") });
    const tx = Bean.define("tx", { lifetime: "scoped", acquire: () => 1, commit: () => console.log("committed") });
    const show = (effect) => Effect.runPromise(Effect.scoped(effect)).catch((error) => console.log(error.message ?? error));
    ${program}`;
  return deno(["eval", "--no-config", map, source]).done;
}

const FAIL_UNDER_CACHE = `await show(
  Effect.flatMap(LayerMap.make(() => tx), (map) => Effect.provide(Effect.fail("the work failed"), map.get(1))));`;

/** A LayerMap that keeps its scope out of the context, and closes that scope with the result of `exitOf`. */
const layerMap = (exitOf: string) => `
  import * as Effect from "effect/Effect"; import * as Exit from "effect/Exit";
  import * as Layer from "effect/Layer"; import * as Scope from "effect/Scope";
  export const make = (lookup) => Effect.succeed({
    get: (key) => Layer.effectContext(Effect.flatMap(
      Effect.acquireRelease(Scope.make(), (scope, exit) => Scope.close(scope, (${exitOf})(exit))),
      (scope) => Layer.buildWithScope(lookup(key), scope),
    )),
  });`;

Deno.test("if LayerMap hid a failure another way, only a layer with commit would be refused", async () => {
  const { stdout } = await run(
    { LayerMap: layerMap("() => Exit.void") },
    `${FAIL_UNDER_CACHE} await show(Layer.build(db));`,
  );
  assertMatch(
    stdout,
    /^Cannot build "tx" as a layer: Effect 4\.\d+\.\d+ closes the layers of a LayerMap .*\nacquired\n$/,
  );
});

Deno.test("if LayerMap passed the failure on, nothing would be refused", async () => {
  const { stdout } = await run({ LayerMap: layerMap("(exit) => exit") }, FAIL_UNDER_CACHE);
  assertEquals(stdout, "the work failed\n");
});

const LAYER_CHANGES = {
  "Layer.mergeAll began each build in a fiber of its own": {
    Layer:
      `export const mergeAll = (...layers) => real.mergeAll(...layers.map((each) => real.suspend(() => each)));`,
  },
  "an inner Effect.provide shared the memo map of the outer one": {
    Effect: `import * as Layer from "effect/Layer";
      const memoMap = Layer.makeMemoMapUnsafe();
      export const provide = (self, layer) => real.scopedWith((scope) =>
        real.flatMap(Layer.buildWithMemoMap(layer, memoMap, scope), (context) => real.provide(self, context)));`,
  },
};

for (const [change, modules] of Object.entries(LAYER_CHANGES)) {
  Deno.test(`if ${change}, layers would be refused and a plain app would run`, async () => {
    const { stdout } = await run(
      modules,
      `for (const layer of [App.layer([db]), db, tx]) await show(Layer.build(Layer.mergeAll(layer, Layer.empty)));
      await (await App.start([db])).close();`,
    );
    assertMatch(
      stdout,
      /^(Cannot build a layer: Effect 4\.\d+\.\d+ builds layers in an unknown way.*\n){3}acquired\n$/,
    );
  });
}

Deno.test("if Effect renamed its settings, Bean.fromLayer would warn once and go on", async () => {
  const program = `const key = Context.Service("A");
    const bean = Bean.fromLayer(Layer.succeed(key, 1), { provides: [key] });
    for (const _ of [1, 2]) { await using app = await App.start([bean]); console.log(app.get(key)); }`;
  const References = `export const MinimumLogLevel = { key: "@effect/settings/MinimumLogLevel" };`;
  const { stdout, stderr } = await run({ References }, program);
  assertEquals(stdout, "1\n1\n");
  assertMatch(stderr, /^Beanpole: Effect 4\.\d+\.\d+ has renamed its settings.*\n$/);
  assertEquals((await run({}, program)).stderr, "");
});

/** Starts a traced app, beside an OpenTelemetry that has registered itself under these two names. */
const traced = (api: string, activeSpan: string) =>
  run(
    {},
    `const contextOf = (values) => ({
      getValue: (key) => values[key],
      setValue: (key, value) => contextOf({ ...values, [key]: value }),
    });
    let active = contextOf({});
    const context = {
      active: () => active,
      with(next, run) { const last = active; active = next; try { return run(); } finally { active = last; } },
    };
    globalThis[Symbol.for("${api}")] = { context };
    const span = { spanContext: () => ({ traceId: "1", spanId: "2" }), setAttribute() {}, end() {} };
    const startActiveSpan = (_name, _options, run) =>
      context.with(active.setValue(Symbol.for("${activeSpan}"), span), () => run(span));
    await (await App.start([db], { tracer: { startActiveSpan } })).close();`,
  );

Deno.test("if OpenTelemetry renamed a global symbol, the tracer would warn once and go on", async () => {
  const [api, activeSpan] = ["opentelemetry.js.api.1", "OpenTelemetry Context Key SPAN"];
  for (const [first, second] of [["opentelemetry.js.api.2", activeSpan], [api, "renamed"]]) {
    const { stdout, stderr } = await traced(first, second);
    assertEquals(stdout, "acquired\n");
    assertMatch(
      stderr,
      /^Beanpole: this version of OpenTelemetry keeps its active span in an unknown way.*\n$/,
    );
  }
  assertEquals(await traced(api, activeSpan), { code: 0, stdout: "acquired\n", stderr: "" });
});

Deno.test("if a fiber lost its async context, no scope would open", async () => {
  const Effect = `import { AsyncLocalStorage } from "node:async_hooks";
    const outside = AsyncLocalStorage.snapshot();
    export const runFork = (effect) => outside(() => real.runFork(effect));`;
  const { stdout } = await run(
    { Effect },
    `await using app = await App.start([tx]);
    await show(Effect.promise(async () => await app.withScope((scope) => scope.resolve(tx))));`,
  );
  assertMatch(stdout, /^Cannot enter a scope: Effect 4\.\d+\.\d+ loses a fiber's async context.*\n$/);
});
