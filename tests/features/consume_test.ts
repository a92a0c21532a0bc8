import { EventEmitter, on } from "node:events";
import { createInterface } from "node:readline";
import { PassThrough, Readable } from "node:stream";
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, Bean, ClosedError, CloseError, type HookContext, StartError } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { aborted, gate, hang, isPending, key, type Loose, type Spec, type Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";
import { tempDir } from "../support/process.ts";

type Consume = Parameters<HookContext["consume"]>;
const consumer = (t: Trace, source: () => Consume[0], handler: Loose, options?: Consume[2], spec?: Spec) =>
  t.bean("Consumer", { start: (_self, _deps, { consume }) => consume(source(), handler, options), ...spec });

/** An endless source that is always ready, and counts what is asked of it. */
function counter() {
  const source = {
    pulls: 0,
    returns: 0,
    [Symbol.asyncIterator]: () => ({
      next: () => Promise.resolve({ done: false as const, value: ++source.pulls }),
      return: () => (source.returns++, Promise.resolve({ done: true as const, value: undefined })),
    }),
  };
  return source;
}

for (const concurrency of [undefined, 3]) {
  Deno.test(`with concurrency ${concurrency}, an item is pulled only when there is room for it`, async () => {
    const { t, start } = timed();
    const source = counter();
    const ends: (() => void)[] = [];
    const handler = () => new Promise<void>((end) => ends.push(end));
    const app = await start([consumer(t, () => source, handler, { concurrency })]);
    const room = concurrency ?? 1;
    while (ends.length < room) await idle();
    await idle();
    assertEquals(source.pulls, room);
    ends[0]();
    await idle();
    assertEquals(source.pulls, room + 1);

    const closing = app.close();
    assert(await isPending(closing), "the close waits for the running handlers");
    assertEquals([source.returns, t.of("release")], [1, []]);
    ends.forEach((end) => end());
    await closing;
    assertEquals([source.pulls, source.returns], [room + 1, 1]);
  });
}

for (const concurrency of [1, Infinity]) {
  Deno.test(`a source that is always ready lets timers fire, with concurrency ${concurrency}`, async () => {
    const { t, start } = timed();
    const source = counter();
    await using _app = await start([consumer(t, () => source, () => {}, { concurrency })]);
    await new Promise((resolve) => setTimeout(resolve));
    assert(source.pulls > 0);
  });
}

Deno.test("a handler's failure is reported, whatever it returns, and the next item is handled", async () => {
  const { t, start, errors } = timed();
  const last = gate();
  const handlers = [
    () => Promise.reject("promise"),
    () => Effect.fail("effect"),
    () => {
      throw "throw";
    },
    (signal: AbortSignal) => (last.wait(), aborted(signal)),
  ];
  const app = await start([
    consumer(t, counter, (n: number, signal: AbortSignal) => handlers[n - 1](signal)),
  ]);
  await last.reached;
  assertEquals((await app.health()).status, "up");
  await app.close();
  assertEquals(errors.map(({ bean, cause }) => `${bean} ${cause}`), [
    "Consumer promise",
    "Consumer effect",
    "Consumer throw",
  ]);
});

Deno.test("an Effect has the bean's needs, frees what it acquires, and is interrupted by the stop", async () => {
  const { t, start, told } = timed();
  const second = gate();
  const handler = (n: number) =>
    Effect.gen(function* () {
      const db = yield* key("Db");
      yield* Effect.addFinalizer(() => Effect.sync(t.note(`free ${n} of ${db.name}`)));
      if (n === 2) yield* Effect.promise(second.wait);
    });
  const app = await start([t.bean("Db"), consumer(t, counter, handler, {}, { needs: ["Db"] })]);
  await second.reached;
  assertEquals([t.of("free"), app.currentScope()], [["1 of Db"], undefined]);
  await app.close();
  t.assertOrder("free 2 of Db", "release Db");
  assertEquals(told(), []);
});

for (const how of ["ends", "fails"]) {
  const once = async function* () {
    yield 1;
    if (how === "fails") throw new Error("lost");
  };
  const expected = how === "ends" ? /the source has ended. Give the bean "restart"/ : /lost/;

  Deno.test(`a source that ${how} is restarted, although a handler is still waiting for its signal`, async () => {
    const { t, start, clock, errors } = timed();
    const sources = [once(), counter()];
    const handler = (_: number, signal: AbortSignal) => aborted(signal).finally(t.note("end handler"));
    const restart = { times: 1, delay: 100 };
    await using app = await start([
      consumer(t, () => sources.shift()!, handler, { concurrency: 2 }, { restart }),
    ]);
    await idle();
    assertEquals([(await app.health()).status, t.of("end")], ["down", ["handler"]]);
    await clock.advance(1000);
    assertEquals([(await app.health()).status, t.of("start").length, errors.length], ["up", 2, 1]);
    assertMatch(String(errors[0].cause), expected);
  });

  Deno.test(`without restart, a source that ${how} shuts the app down`, async () => {
    const { t, start } = timed();
    const go = gate();
    const app = await start([consumer(t, once, go.wait)]);
    go.open();
    await idle();
    assertEquals(app.state, "closed");
    assertMatch((await assertRejects(app.close, CloseError)).message, expected);
  });
}

Deno.test("a source that a bean of a later phase ends during the close is no failure", async () => {
  const { t, start, told } = timed();
  const stream = new PassThrough();
  const producer = t.service("Producer", { phase: 1, stop: () => (stream.end(), idle()) });
  await (await start([producer, consumer(t, () => stream, () => {})])).close();
  assertEquals(told(), []);
});

/** Sources with no item, each with a way to see from outside that it has been ended. */
const IDLE: Record<string, (dir: string) => [AsyncIterable<unknown>, hasEnded: () => unknown]> = {
  "Deno.watchFs": (dir) => {
    const watcher = Deno.watchFs(dir);
    return [watcher, () => watcher[Symbol.asyncIterator]().next().then(({ done }) => done)];
  },
  "Deno.listen"() {
    const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
    return [
      listener,
      () => Deno.connect({ port: listener.addr.port }).then((conn) => conn.close(), () => true),
    ];
  },
  "a web stream"() {
    let isCancelled = false;
    const stream = new ReadableStream({ cancel: () => idle().then(() => void (isCancelled = true)) });
    return [stream, () => isCancelled && !stream.locked];
  },
  "a Node stream"() {
    const stream = new PassThrough();
    return [stream, () => stream.destroyed];
  },
  "a readline interface"() {
    const input = new PassThrough();
    return [createInterface({ input }), () => input.isPaused() && input.listenerCount("data") === 0];
  },
  "events.on"() {
    const emitter = new EventEmitter();
    return [on(emitter, "item"), () => emitter.listenerCount("item") === 0];
  },
};

for (const [name, open] of Object.entries(IDLE)) {
  Deno.test(`the stop ends ${name} while a read is pending`, async () => {
    await using temp = await tempDir();
    const { t, start, told } = timed();
    const [source, hasEnded] = open(temp.dir);
    const app = await start([consumer(t, () => source, t.note("handle item"))]);
    await idle();
    await app.close();
    assert(await hasEnded());
    assertEquals([told(), app.report().warnings, t.of("handle")], [[], [], []]);
  });
}

Deno.test("the input of readline outlives the handlers, and freeing it raises no uncaught error", async () => {
  const { t, start, told } = timed();
  const work = gate();
  const input = new Readable({ read() {} });
  const lines = t.bean("Lines", {
    start: (_self, _deps, { consume, use }) =>
      consume(createInterface({ input: use(input) }), async () => {
        await work.wait();
        t.log.push(`answer ${input.readable}`);
      }),
  });
  const app = await start([lines]);
  input.push("question\n");
  await work.reached;
  const closing = app.close();
  await idle();
  work.open();
  await closing;
  assertEquals([t.of("answer"), input.destroyed, told()], [["true"], true, []]);
});

Deno.test("the stop does not wait for a generator's item, and disposes of one that comes later", async () => {
  const { t, start } = timed();
  const item = gate();
  async function* late() {
    try {
      yield await item.wait();
    } finally {
      t.log.push("end generator");
    }
  }
  const app = await start([consumer(t, late, t.note("handle item"))]);
  await app.close();
  assertEquals(app.report().warnings, []);
  t.take();
  item.open({ [Symbol.dispose]: t.note("dispose item") });
  await idle();
  assertEquals(t.take().sort(), ["dispose item", "end generator"]);
  assertMatch(app.report().warnings[0].message, /an item came after its consumer had stopped/);
});

Deno.test("the cleanup of a generator that is not being read is awaited, and its failure is the close's", async () => {
  const { t, start } = timed();
  const cleanup = gate();
  async function* items() {
    try {
      yield 1;
    } finally {
      await cleanup.wait();
    }
  }
  const app = await start([consumer(t, items, (_: number, signal: AbortSignal) => aborted(signal))]);
  await idle();
  const closing = app.close();
  assert(await isPending(closing));
  cleanup.fail(new Error("no flush"));
  await assertRejects(() => closing, CloseError, "no flush");
});

Deno.test("a running handler commits and acknowledges during the close", async () => {
  const log: string[] = [];
  const work = gate();
  const tx = Bean.define("tx", { lifetime: "scoped", commit: () => log.push("commit") });
  const orders = Bean.define("orders", {
    start: (_self, _deps, { app, consume }) =>
      consume(counter(), async (n) => {
        await app.withScope((scope) => scope.resolve(tx).then(work.wait), { label: `order ${n}` });
        log.push(`ack ${n}`);
      }),
  });
  const app = await App.start([tx, orders]);
  await work.reached;
  const closing = app.close();
  await idle();
  work.open();
  await closing;
  assertEquals(log, ["commit", "ack 1"]);
});

Deno.test("a consumer that lasts until its release takes no more items once the close refuses its scopes", async () => {
  const [source, releasing, errors] = [counter(), gate(), [] as unknown[]];
  const orders = Bean.define("orders", {
    init: (_self, _deps, { app, consume }) => consume(source, () => app.withScope(() => {})),
  });
  const slow = Bean.define("slow", { needs: { orders }, release: releasing.wait });
  const app = await App.start([orders, slow], {
    onEvent: (event) => event.type === "error" && errors.push(event.cause),
  });
  const closing = app.close();
  await releasing.reached;
  await idle();
  releasing.open();
  await closing;
  assertEquals(errors.map((error) => error instanceof ClosedError), [true]);
  assertEquals(source.returns, 1);
});

Deno.test("the timeout of a task points to consume, unless the task is one already", async () => {
  const starts: [NonNullable<Spec["start"]>, RegExp][] = [
    [(_self, _deps, { fork }) => fork(hang), /heed its signal.*use ctx\.consume/],
    [(_self, _deps, { consume }) => consume(counter(), hang), /a handler of "consume"/],
  ];
  for (const [hook, advice] of starts) {
    const { t, start, clock } = timed();
    const app = await start([t.bean("Task", { start: hook })]);
    await idle();
    assertMatch((await assertRejects(() => clock.through(app.close()), CloseError)).message, advice);
  }
});

Deno.test("bad input is refused, and says what is wrong", async () => {
  const cases: [Loose, Loose, Loose, string][] = [
    [[1], () => {}, undefined, "the source must be an async iterable, but is an array"],
    [Promise.resolve(), () => {}, undefined, "Await it first"],
    [counter(), undefined, undefined, "the handler must be a function"],
    [counter(), () => {}, { concurrency: 0 }, `"concurrency" must be an integer above zero`],
    [counter(), () => {}, { limit: 2 }, `"limit" is not a field`],
  ];
  for (const [source, handler, options, message] of cases) {
    const { t, start } = timed();
    await assertRejects(() => start([consumer(t, () => source, handler, options)]), StartError, message);
  }
});
