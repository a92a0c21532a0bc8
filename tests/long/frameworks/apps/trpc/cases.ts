// Takes the place of the recipe's router.ts.

import { TRPCError } from "@trpc/server";
import { order } from "./shared.ts";
import { t, transactional } from "./trpc.ts";

function checkOutput(item: unknown) {
  if (item === "output") throw new Error("not valid");
  return item;
}

const inner = t.router({
  order: transactional.input(String).mutation(({ ctx, input }) => order(ctx.scope, input)),
});

export const router = t.router({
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
