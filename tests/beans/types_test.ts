import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { typeTests } from "../support/compiler.ts";
import { modular } from "../support/modular.ts";
import { project } from "../support/process.ts";

const PRELUDE = `
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import { App, Bean, type StartError, type WiringError } from "${project("mod.ts")}";
import { CurrentRequest, serve, type Server } from "${project("lib/http/mod.ts")}";
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends (<T>() => T extends B ? 1 : 2) ? true : false;
const is = <A>() => <B>(_: B, ..._proof: Same<A, B> extends true ? [] : [never]) => {};
class Db extends Context.Service<Db, { query(): number }>()("Db") {}
class Jobs extends Context.Service<Jobs, string[]>()("Jobs") {}
class Http extends Context.Service<Http, Server>()("Http") {}
const db = Bean.make(Db, { acquire: () => ({ query: () => 1 }) });
const jobs = Bean.make(Jobs, { needs: { db: Db }, acquire: () => [] });
`;

const typeTest = typeTests(PRELUDE);

/** The first 200 characters of a message, which is about as much as an editor shows. */
const beginning = (message: string) => message.replace(/^TS\d+ \[ERROR\]: /, "").slice(0, 200);

typeTest(
  "a missing bean is a compile error that names its key",
  `
    await App.start([jobs]);
    App.plan([jobs]);
    App.run([jobs]);
    (await App.start([])).child([jobs]);
    Bean.fromLayer(jobs, { provides: [Jobs] });
  `,
  (errors) => {
    assertEquals(errors.length, 5, errors.join(""));
    for (const error of errors) assertStringIncludes(error, `"missing bean": Db`);
  },
);

typeTest(
  "deps, self, errors and requirements are inferred, and wrong uses do not compile",
  `
    const inferred = Bean.make(Jobs, {
      needs: { db: Db },
      acquire: ({ db }) => (is<number>()(db.query()), Promise.resolve(["a"])),
      init: (self, deps) => (is<string[]>()(self), is<number>()(deps.db.query()), Effect.fail("init" as const)),
      start: (self, _, { fork }) => fork((signal) => (is<AbortSignal>()(signal), is<string[]>()(self))),
      stop: () => Effect.flatMap(Db, () => Effect.addFinalizer(() => Effect.void)),
      release: async (self) => is<string[]>()(self),
    });
    is<Bean<Jobs, "init", Db>>()(inferred);
    is<Bean<Jobs, 404, never>>()(Bean.make(Jobs, { acquire: () => Effect.fail(404 as const) }));
    const provided = Layer.provide(inferred, db);
    is<Layer.Layer<Jobs, "init", never>>()(provided);
    is<Layer.Layer<Jobs, StartError | WiringError, Db>>()(App.layer([jobs]));
    const app = await App.start([jobs, db]);
    is<string[]>()(app.get(Jobs));
    is<number>()(await app.withScope(async (scope) => (await scope.resolve(Db)).query()));
    const narrower: App<Db> = app;
    await App.start([jobs, Layer.succeed(Db, { query: () => 2 })]);
    await App.start([
      Bean.make(Jobs, { lifetime: "scoped", needs: { request: CurrentRequest }, acquire: ({ request }) => [request.url] }),
      serve(Http, { needs: { db: Db }, handler: (_, { db }) => Response.json(db.query()) }),
      db,
    ]);
    // @ts-expect-error: an inline layer does not switch the check off
    await App.start([jobs, Layer.succeed(Http, { addr: undefined })]);
    // @ts-expect-error: the app does not provide it
    narrower.get(Jobs);
    // @ts-expect-error: nor to an Effect
    narrower.runPromise(Jobs);
    // @ts-expect-error: the wrong value
    Bean.make(Jobs, { acquire: () => 1 });
    // @ts-expect-error: the wrong value
    Bean.value(Jobs, [1]);
    // @ts-expect-error: not among the needs
    Bean.make(Jobs, { acquire: ({ db }) => [] });
    // @ts-expect-error: an Effect that uses what is not among the needs
    Bean.make(Jobs, { acquire: () => [], init: () => Effect.map(Db, () => {}) });
    // @ts-expect-error: no such hook
    Bean.make(Jobs, { acquire: () => [], destroy() {} });
    // @ts-expect-error: the layer does not provide it
    Bean.fromLayer(db, { provides: [Jobs] });
    // @ts-expect-error: a plain layer in the list may require nothing
    await App.start([db, Layer.effect(Jobs, Effect.map(Db, () => []))]);
  `,
);

typeTest(
  "an async acquire may give functions that return a literal, or nothing",
  `
    const app = await App.start([
      Bean.define("log", { acquire: async () => (line: string) => void line, init: (log) => log("") }),
      Bean.define("id", { acquire: async () => ({ name: () => "x" }), init: (id) => is<string>()(id.name()) }),
    ]);
  `,
);

const indexes = Array.from({ length: 200 }, (_, index) => index);
const beans = indexes.map((n) => `
    class K${n} extends Context.Service<K${n}, { n${n}: number }>()("K${n}") {}
    const b${n} = Bean.make(K${n}, {
      needs: { ${n > 0 ? `a: K${n - 1}, b: K${n >> 1}` : ""} },
      acquire: (deps) => ({ n${n}: ${n > 0 ? `deps.a.n${n - 1}` : "0"} }),
    });`);
const list = (names: number[]) => `(await App.start([${names.map((n) => `b${n}`)}]))`;

typeTest(
  "a list of 200 beans checks, and the one that is missing from it is named",
  `${beans.join("")}
    is<number>()(${list(indexes)}.get(K150).n150);
    ${list(indexes.filter((n) => n !== 77))};
  `,
  (errors) => {
    assertEquals(errors.map((error) => error.split(" ")[0]), ["TS2684"]);
    assertStringIncludes(errors[0], `"missing bean": K77`);
  },
);

const many = Array.from(
  { length: 19 },
  (_, n) => `Bean.define("filler${n}", { acquire: () => ({ n: ${n} }) })`,
);
const cases = {
  "App.start([fillers, api])": `"missing bean": Named<"pool"`,
  "App.start([...fillers, jobs])": `"missing bean": Db`,
  "App.run([fillers, [false, [api]]])": `"missing bean": Named<"pool"`,
  "App.plan([fillers, lazily])": `"missing bean": Named<"pool"`,
  "app.child([api])": `Named<"pool"`,
  "testLifecycle('', [fillers, api])": `"missing bean": Named<"pool"`,
  "app.get(Jobs)": "typeof Jobs",
  "app.get(pool)": `"pool"`,
  "app.withScope((scope) => scope.resolve(pool))": `"pool"`,
  "Bean.make(Jobs, { acquire: async () => 1 })": "Jobs",
  "Bean.define('n', { joins: [Names], acquire: () => 1 })": `"does not fit a group of": string`,
  "Bean.define('e', { init: () => Effect.map(Db, () => {}) })": "Db",
};

typeTest(
  "the compiler names the culprit in the first 200 characters",
  `
    import { testLifecycle } from "${project("lib/testing/mod.ts")}";
    const fillers = [${many}];
    const pool = Bean.define("pool", { acquire: () => ({ size: 1 }) });
    const api = Bean.define("api", { needs: { pool } });
    const lazily = Bean.define("lazily", { needs: { pool: Bean.provider(pool) } });
    const Names = Bean.group<string>()("Names");
    const app = await App.start([fillers, db]);
    ${Object.keys(cases).join(";\n")};
  `,
  (errors) => {
    assertEquals(errors.length, Object.keys(cases).length, errors.join(""));
    Object.values(cases).forEach((culprit, index) => assertStringIncludes(beginning(errors[index]), culprit));
  },
);

typeTest(
  "an unlisted key blames no other bean, and an async acquire's wrong value says nothing of then",
  `
    (await App.start([db])).get(Jobs);
    Bean.make(Jobs, { acquire: async () => 1 });
  `,
  (errors) => {
    const [unlisted, wrong] = errors;
    assertStringIncludes(unlisted, `Property '"is in the app's list"' is missing`);
    assertStringIncludes(wrong, "Type 'number' is not assignable to type 'string[]'");
    assert(!wrong.includes("then"), wrong);
  },
);

typeTest(
  "Bean.define infers values, and each way to need has its type",
  `
    import type { BeanList } from "${project("mod.ts")}";
    const Names = Bean.group<string>()("Names");
    const User = Bean.key<{ id: number }>()("User");
    const config = Bean.define("config", { acquire: async () => ({ url: "" }) });
    const name = Bean.define("name", { joins: [Names], acquire: () => Effect.succeed("ada") });
    const api = Bean.define("api", {
      needs: { config, names: Names, jobs: Bean.optional(Jobs), user: Bean.provider(User) },
      when: ({ config }) => config.url !== "",
      acquire({ config, names, jobs, user }, { use }) {
        is<string>()(config.url), is<readonly string[]>()(names), is<string[] | undefined>()(jobs);
        is<() => Promise<{ id: number }>>()(user);
        return use({ port: 1 }, (self) => is<number>()(self.port));
      },
      check: (self) => is<number>()(self.port),
      start: (self, _, { every }) => every("1 second", (_, scope) => scope.resolve(User).then(({ id }) => id + self.port)),
    });
    const worker = Bean.define("worker", { start() {} });
    const migrate = (pool: URL) => pool.host;
    const pool = Bean.define("pool", { needs: { config }, acquire: ({ config }) => new URL(config.url), init: migrate });
    is<[URL, undefined]>()([pool.Service, worker.Service] as [typeof pool.Service, typeof worker.Service]);
    const module = (on: boolean) => [api, on && worker, [Bean.input(User), null]] satisfies BeanList;
    const app = await App.start([config, name, module(true)]);
    is<{ port: number }>()(app.get(api));
    is<readonly string[]>()(app.get(Names));
    is<{ url: string }>()(app.get(Bean.shared(config)));
    await App.start([Bean.value(config, { url: "" }), module(false)]);

    // @ts-expect-error: the wrong value for a fake
    Bean.value(config, { url: 1 });
    // @ts-expect-error: undefined is not skipped
    App.start([config, undefined]);
    // @ts-expect-error: a hook for another value
    Bean.define("x", { needs: { config }, acquire: ({ config }) => config.url, init: migrate });
    // @ts-expect-error: not a group
    Bean.define("x", { joins: [User] });
    // @ts-expect-error: a member of the wrong type
    Bean.make(Jobs, { joins: [Names], acquire: () => [] });
    // @ts-expect-error: a value that is not disposable needs a function
    Bean.define("x", { acquire: (_, { use }) => use({}) });
    // @ts-expect-error: the same name with another type is another key
    App.start([Bean.define("config", { acquire: () => 1 }), module(true)]);
  `,
);

typeTest(
  "1,000 beans in 50 modules check, and the one that is missing is named",
  modular(1000, 50, 777),
  (errors) => {
    assertStringIncludes(beginning(errors[0]), `"missing bean": Named<"b777"`);
    assertEquals(errors.slice(1), []);
  },
);

typeTest(
  "an override or a replacement whose value cannot stand in does not compile",
  `
    const config = Bean.define("config", { acquire: () => ({ port: 1 }) });
    const wrong = Bean.define("config", { acquire: () => 42 });
    const wider = Bean.define("config", { acquire: () => ({ port: 2, host: "here" }) });
    const app = await App.start([config, db], { overrides: [wider, [false, db]], stopTimeout: (phase) => phase });
    await app.replace(wider);
    await app.replace(Bean.value(config, { port: 3 }));
    await app.replace(db);
    const loose: import("${project("mod.ts")}").AppOptions = { overrides: [wider] };
    await App.start([config], loose);
    App.run([config], { overrides: [Bean.value(config, { port: 3 })], main: (app) => app.get(config).port });
    // @ts-expect-error
    await App.start([config], { overrides: [wrong] });
    // @ts-expect-error
    App.run([[config], db], { overrides: [db, [wrong]] });
    // @ts-expect-error
    await app.child([config], { overrides: [wrong] });
    // @ts-expect-error
    await app.replace(wrong);
  `,
);

typeTest(
  "a hook above acquire gives the message that docs/errors.md explains, and below acquire it compiles",
  `
    Bean.define("above", { release: (db) => db.end(), acquire: (_, { signal }) => ({ end() {}, signal }) });
    Bean.define("below", { acquire: (_, { signal }) => ({ end() {}, signal }), release: (db) => db.end() });
  `,
  (errors) => {
    const message = "does not exist on type 'never'";
    assertStringIncludes(errors[0], message);
    assertStringIncludes(Deno.readTextFileSync(new URL(project("docs/errors.md"))), message);
    assertEquals(errors.filter((error) => error.includes(`"below"`)), []);
  },
);
