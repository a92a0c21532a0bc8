import { forbidden, notFound, permanentRedirect, redirect, unauthorized } from "next/navigation";
import { order, pause, store } from "./shared.ts";
import { transactional } from "./transactional.ts";

/** Stores the item, and then ends in the way that its name says. */
export async function act<T>(item: string, answer: (scope: { setRollbackOnly(): void }) => T) {
  await pause("outside", item);
  return transactional(async (scope) => {
    await order(scope, item);
    if (item.endsWith("nested")) await transactional((inner) => store(inner, `${item}2`));
    if (item === "redirect") redirect("/");
    if (item === "sorry") {
      scope.setRollbackOnly();
      redirect("/sorry");
    }
    if (item === "permanent") permanentRedirect("/");
    if (item === "missing") notFound();
    if (item === "forbidden") forbidden();
    if (item === "unauthorized") unauthorized();
    return answer(scope);
  });
}
