import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";

const [Config, Db] = [Context.Service("config"), Context.Service("db")];
const config = Layer.sync(Config, () => ({ url: "db" }));
const db = Layer.effect(
  Db,
  Effect.acquireRelease(
    Effect.map(Config, ({ url }) => ({ url })),
    () => Effect.sync(() => console.log("released")),
  ),
);

await Effect.runPromise(
  Effect.provide(Effect.map(Db, ({ url }) => console.log(url)), Layer.provide(db, config)),
);
