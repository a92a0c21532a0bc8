import { act } from "../../../lib/server/cases.ts";
import type { RequestHandler } from "./$types";

export const POST: RequestHandler = async (event) => {
  await act(event, event.params.item);
  return new Response("done", { status: event.params.item === "refuse" ? 400 : 200 });
};
