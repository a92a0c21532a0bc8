import { assertEquals, assertStringIncludes } from "@std/assert";
import { typeTests } from "../support/compiler.ts";
import { project } from "../support/process.ts";

const typeTest = typeTests(`
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import { App, Bean, type CloseError, type StartError } from "${project("mod.ts")}";
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends (<T>() => T extends B ? 1 : 2) ? true : false;
const is = <A>() => <B>(_: B, ..._proof: Same<A, B> extends true ? [] : [never]) => {};
class Caller extends Context.Service<Caller, string>()("Caller") {}
class Audit extends Context.Service<Audit, string[]>()("Audit") {}
const User = Bean.key<string>()("User");
const tx = Bean.define("tx", { lifetime: "scoped", acquire: () => ({ rows: 1 }) });
const audit = Bean.make(Audit, { lifetime: "scoped", acquire: () => [] });
const app = await App.start([tx, audit, Bean.input(User)]);
const work = Effect.gen(function* () {
  (yield* Audit).push(yield* Caller);
  if ((yield* tx).rows > 1) return yield* Effect.fail("full" as const);
  return 1 as number;
});
`);

typeTest(
  "app.scoped adds its two errors, and removes just the keys in provides from the requirements",
  `
  type Result<R> = Effect.Effect<number, "full" | StartError | CloseError, R>;
  is<Result<Caller>>()(app.scoped(work, { provides: [tx, Audit] }));
  is<Result<Caller | Audit>>()(app.scoped(work, { provides: [tx], values: [Bean.value(User, "ada")] }));
  is<Result<Caller | Audit | typeof tx.Identifier>>()(app.scoped(work));
  is<Result<Caller | Audit | typeof tx.Identifier>>()(app.scoped(work, { values: [] }));
  is<Effect.Effect<string, StartError | CloseError>>()(app.scoped(User, { provides: [User] }));
  Bean.define("hook", {
    start: (_self, _deps, ctx) => is<Result<Caller>>()(ctx.app.scoped(work, { provides: [tx, Audit] })),
  });
  const fewer: App<Audit> = app;
  `,
);

typeTest(
  "a key in provides that the app does not have is a compile error that names the key",
  `app.scoped(work, { provides: [tx, Caller] });`,
  (errors) => {
    assertEquals(errors.length, 1);
    assertStringIncludes(errors[0], "typeof Caller");
  },
);

typeTest(
  "a scoped bean that is not in provides is still required",
  `Effect.runPromise(app.scoped(tx));`,
  (errors) => {
    assertEquals(errors.length, 1);
    assertStringIncludes(errors[0], `Named<"tx"`);
  },
);
