import { serveFetch } from "@beanpole/core/fetch";

export const web = serveFetch("web", { handler: () => new Response() });
