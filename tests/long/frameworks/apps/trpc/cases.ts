// Takes the place of the recipe's router.ts.

import { TRPCError } from "@trpc/server";
import { inOperation } from "./operation.ts";
import { order } from "./shared.ts";
import { t, transactional } from "./trpc.ts";
import { user } from "./user.ts";

function checkOutput(item: unknown) {
  if (item === "output") throw new Error("not valid");
  return item;
}

const inner = t.router({
  order: transactional.input(String).mutation(({ ctx, input }) => order(ctx.scope, input)),
});

export const router = t.router({
  user: transactional.mutation(({ ctx }) => ctx.scope.resolve(user)),
  // A provider also takes the transaction from the current scope.
  unwrapped: t.procedure.input(String).mutation(({ ctx, input }) => order(ctx.app.currentScope(), input)),
  job: t.procedure.input(String).mutation(({ ctx, input }) =>
    ctx.app.withScope((scope) => order(scope, input))
  ),
  unwrappedEvents: t.procedure.subscription(async function* ({ ctx }) {
    yield await order(ctx.app.currentScope(), "a");
  }),
  events: t.procedure.subscription(async function* ({ ctx, signal }) {
    for (const item of ["a", "inside", "throw"]) {
      yield await inOperation(
        ctx,
        { label: "events", signal },
        (scope) => order(scope, item).then(() => item),
      );
    }
  }),
  checkout: transactional.input(String).mutation(async ({ ctx, input: item }) => {
    await inner.createCaller(ctx).order(item);
    if (item === "error") throw new TRPCError({ code: "CONFLICT", message: "Taken" });
  }),
  order: transactional.input(String).output(checkOutput).mutation(async ({ ctx, input: item }) => {
    await order(ctx.scope, item);
    if (item === "error") throw new TRPCError({ code: "CONFLICT", message: "Taken" });
    return item;
  }),
});
