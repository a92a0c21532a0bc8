import { hostedFetch } from "./app.mjs";

export default { fetch: hostedFetch() };
