import { orders, tx } from "../lib/db.ts";
import { transactional } from "../lib/transactional.ts";

// It has no parameters, so the build tries to prerender it.
export default async function Home() {
  const rows = await transactional(async (scope) => await (await scope.resolve(tx)).select().from(orders));
  return <p>{`${rows.length} orders`}</p>;
}
