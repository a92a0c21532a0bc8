// A bean that needs the request, for the cases of Yoga and tRPC. The check adds it to the app's list.

import { Bean } from "@beanpole/core";
import { CurrentNodeRequest } from "@beanpole/core/node";

export const user = Bean.define("user", {
  lifetime: "scoped",
  needs: { request: CurrentNodeRequest },
  acquire: ({ request }) => request.headers.origin,
});
