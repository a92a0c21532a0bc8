import { DatabaseSync } from "node:sqlite";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { App, Bean, Processor, StartError } from "@beanpole/core";
import { key, type Loose, throws, Trace } from "../support/beans.ts";

Deno.test("others see what afterInit returns, and the bean's own hooks the raw value", async () => {
  const t = new Trace();
  const own = (self: unknown) => t.log.push(`own ${self}`);
  const wrap = (mark: string) => ({
    matches: (value: unknown) => typeof value === "string",
    beforeInit: t.note(`before ${mark}`),
    afterInit: (value: unknown) => Promise.resolve(`${value}${mark}`),
    beforeRelease: t.note(`last ${mark}`),
  });
  const app = await App.start([
    t.service("A", { acquire: () => "raw", init: own, start: own, stop: own, release: own }),
    t.bean("B", { needs: ["A"] }),
  ], { processors: [wrap("1"), { afterInit() {} }, wrap("2")] });
  assertEquals([app.get(key("A")), app.get(key("B")).A], ["raw12", "raw12"]);
  await app.close();
  assertEquals(t.of("own"), ["raw", "raw", "raw", "raw"]);
  t.assertOrder("before 1", "before 2", "init A", "last 1", "last 2", "release A");
});

Deno.test("a processor that throws fails the bean's init, and the bean is released", async () => {
  for (const hook of ["matches", "beforeInit", "afterInit"]) {
    const t = new Trace();
    await assertRejects(
      () => App.start([t.bean("A")], { processors: [{ [hook]: throws("no") }] }),
      StartError,
      `"A" failed in init`,
    );
    assertEquals(t.of("release"), ["A"]);
  }
});

Deno.test("intercept works on native, frozen and fluent objects, and may change the arguments", async () => {
  const calls: string[] = [];
  const values = {
    Db: new DatabaseSync(":memory:"),
    Map: new Map(),
    Frozen: Object.freeze({ twice: (n: number) => n * 2 }),
    Port: 80,
  };
  const app = await App.start(
    Object.entries(values).map(([name, value]) => Bean.make(key(name), { acquire: () => value })),
    {
      processors: [Processor.intercept({
        around: (
          { bean, method, proceed },
        ) => (calls.push(`${bean}.${method}`), method === "twice" ? proceed([21]) : proceed()),
      })],
    },
  );
  const map = app.get(key("Map")).set("a", 1).set("b", 2);
  assert(map instanceof Map);
  assertEquals([map.size, [...map].length, app.get(key("Frozen")).twice(1), app.get(key("Port"))], [
    2,
    2,
    42,
    80,
  ]);
  assertEquals(app.get(key("Db")).prepare("SELECT 1 AS one").get().one, 1);
  await app.close();
  assertEquals([calls, values.Db.isOpen], [["Map.set", "Map.set", "Frozen.twice", "Db.prepare"], false]);
});

Deno.test("a bean that is a class can be constructed and extended through an interceptor", async () => {
  class Model {
    static find = () => new Model(1);
    constructor(readonly id: number) {}
  }
  await using app = await App.start([Bean.value(key("Model"), Model)], {
    processors: [Processor.intercept({ around: ({ proceed }) => proceed() })],
  });
  const Seen = app.get(key("Model"));
  class Sub extends Seen {}
  assertEquals([new Seen(2), Seen.find()], [new Model(2), new Model(1)]);
  assert(new Seen(2) instanceof Seen && new (Sub as Loose)(3) instanceof Sub);
});

Deno.test("each interceptor applies once to a value that has a second key, or is given to a child", async () => {
  const t = new Trace();
  const noting = (mark: string) =>
    Processor.intercept({ around: ({ bean, proceed }) => (t.log.push(`${mark} ${bean}`), proceed()) });
  const processors = [noting("inner"), noting("outer")];
  await using app = await App.start([
    t.bean("Mail", { acquire: () => ({ send() {} }) }),
    t.bean("Alias", { needs: ["Mail"], acquire: ({ Mail }) => Mail }),
  ], { processors });
  const given = Bean.value(key("Given"), app.get(key("Mail")));
  const child = await app.child([given]);
  const withOwn = await app.child([given], { processors: [...processors, noting("own")] });
  const callsOf = (mail: Loose) => (t.take(), mail.send(), t.take());
  assertEquals(callsOf(app.get(key("Alias"))), ["outer Mail", "inner Mail"]);
  assertEquals(callsOf(child.get(key("Given"))), ["outer Mail", "inner Mail"]);
  assertEquals(callsOf(withOwn.get(key("Given"))), ["own Given", "outer Mail", "inner Mail"]);
});
