import { assert, assertEquals, assertMatch, assertRejects, assertStringIncludes } from "@std/assert";
import * as Config from "effect/Config";
import * as Data from "effect/Data";
import * as Effect from "effect/Effect";
import { App, Bean, ClosedError, CloseError, StartError, WiringError } from "@beanpole/core";
import { hang, key, type Loose, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

class NoRoute extends Data.TaggedError("NoRoute")<{ host: string }> {}

const t = new Trace();
const api = t.bean("Api", { needs: ["Db"] });

const CASES: [kind: Loose, message: string, trigger: () => Promise<unknown>][] = [
  [
    WiringError,
    `Cannot start the app: "Db" is missing, and is needed by "Api". Provide a bean for it`,
    async () => {
      await App.start([api]);
    },
  ],
  [
    StartError,
    `Cannot start the app: "Db" failed in acquire: NoRoute {"host":"db"}\n"Db" is needed by "Api"`,
    async () => {
      await App.start([api, t.bean("Db", { acquire: () => Effect.fail(new NoRoute({ host: "db" })) })]);
    },
  ],
  [StartError, `"Db" failed in init: Service not found: Config. Declare it in "needs"`, async () => {
    await App.start([Bean.value(key("Config"), 1), t.bean("Db", { init: () => key("Config") })]);
  }],
  [StartError, `Cannot resolve "Db": "Db" failed in init: no`, async () => {
    await using app = await App.start([
      t.bean("Db", { lazy: true, init: () => idle().then(() => Promise.reject("no")) }),
    ]);
    await app.resolve(key("Db"));
  }],
  [
    CloseError,
    `"Db" failed in release: TimeoutError: it outlasted releaseTimeout (0 ms) and was left behind. Make it heed`,
    async () => {
      await using _app = await App.start([t.bean("Db", { release: hang })], { releaseTimeout: 0 });
    },
  ],
  [CloseError, `Cannot close the scope cleanly`, async () => {
    await using app = await App.start([
      t.bean("Tx", { lifetime: "scoped", release: () => Promise.reject("no") }),
    ]);
    await app.withScope((scope) => scope.resolve(key("Tx")));
  }],
  [ClosedError, `Cannot start: the app has been asked to close. Start a new app instead`, async () => {
    const app = await App.start([]);
    app.shutdown();
    await app.start();
  }],
];
for (const [kind, message, trigger] of CASES) {
  Deno.test(`a ${kind.name} teaches, and leads to the caller: ${message.split("\n")[0]}`, async () => {
    const error: Loose = await assertRejects(trigger, kind, message);
    assertEquals([error._tag, error.name], [kind.name, kind.name]);
    assertStringIncludes(error.stack, import.meta.url);
    assert(
      error.cause?.name !== "TimeoutError" || !error.cause.stack.includes("\n"),
      "the engine's frames are noise",
    );
  });
}

Deno.test("each failure in a list has the user's own frame", async () => {
  const app = await App.start([t.bean("Db", { release: () => JSON.parse("{") })]);
  assertMatch(
    (await assertRejects(() => app.close(), CloseError)).message,
    /SyntaxError: .* \[at .*errors_test.ts:\d+:\d+\)?\]$/,
  );
});

Deno.test("a cause that wraps others, is circular or is Effect's own is printed in words", async () => {
  const loop: Loose = { message: "went round", big: 1n };
  loop.self = loop;
  const cases: [() => unknown, RegExp][] = [
    [() => Promise.any([Promise.reject(new Error("east")), Promise.reject("west")]), /rejected: east; west$/],
    [throws(new SuppressedError(new Error("second"), new Error("first"), "both")), /both: second; first$/],
    [throws(loop), /"message":"went round","big":"1"/],
    [() => Config.String("BEANPOLE_ABSENT"), /init: ConfigError: [^{]*BEANPOLE_ABSENT[^{]*$/],
  ];
  for (const [init, pattern] of cases) {
    assertMatch((await assertRejects(() => App.start([t.bean("A", { init })]), StartError)).message, pattern);
  }
});
