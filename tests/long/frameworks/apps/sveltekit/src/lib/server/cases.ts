import { error, redirect, type RequestEvent } from "@sveltejs/kit";
import { order } from "./shared.ts";

/** Stores the item, and then ends in the way that its name says. */
export async function act({ locals }: RequestEvent, item: string) {
  await order(locals.scope, item);
  if (item === "error") error(409, "Taken");
  if (item === "sorry") {
    locals.scope.setRollbackOnly();
    redirect(303, "/sorry");
  }
  if (item === "redirect") redirect(303, "/");
}
