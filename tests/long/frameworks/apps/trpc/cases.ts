// Takes the place of the recipe's router.ts.

import { TRPCError } from "@trpc/server";
import { order } from "./shared.ts";
import { t, transactional } from "./trpc.ts";

function checkOutput(item: unknown) {
  if (item === "output") throw new Error("not valid");
  return item;
}

export const router = t.router({
  order: transactional.input(String).output(checkOutput).mutation(async ({ ctx, input: item }) => {
    await order(ctx.scope, item);
    if (item === "error") throw new TRPCError({ code: "CONFLICT", message: "Taken" });
    return item;
  }),
});
