import { command, getRequestEvent, query } from "$app/server";
import { act } from "../../lib/server/cases.ts";

export const broken = query(() => Promise.reject(new Error("a secret")));

export const order = command(async () => {
  const event = getRequestEvent();
  const item = event.request.headers.get("x-item")!;
  await act(event, item);
  if (item === "refresh") void broken().refresh();
  return "done";
});
