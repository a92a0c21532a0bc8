import { tx } from "../../lib/server/db.ts";
import type { RequestHandler } from "./$types";

export const GET: RequestHandler = async ({ locals }) => {
  const { rows } = await (await locals.scope.resolve(tx)).execute("SELECT pg_backend_pid() AS pid");
  return new Response(String(rows[0].pid));
};
