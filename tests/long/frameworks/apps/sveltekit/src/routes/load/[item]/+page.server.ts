import { act } from "../../../lib/server/cases.ts";
import { pause, store } from "../../../lib/server/shared.ts";
import type { PageServerLoad } from "./$types";

export const load: PageServerLoad = async (event) => {
  const { item } = event.params;
  await act(event, item);
  const streamed = item === "stream" && pause("", item).then(() => store(event.locals.scope, "late"));
  const aside = item === "aside" && Promise.reject(new Error("a secret"));
  if (aside) aside.catch(() => {});
  return { item, streamed, aside };
};
