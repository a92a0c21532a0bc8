import { fail } from "@sveltejs/kit";
import { act } from "../../../lib/server/cases.ts";
import type { Actions } from "./$types";

export const actions: Actions = {
  async default(event) {
    await act(event, event.params.item);
    return event.params.item === "refuse" ? fail(400, { said: "refused" }) : { said: "done" };
  },
};
