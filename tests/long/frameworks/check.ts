// The blocks of docs/recipes/frameworks.md, built and run with the real frameworks, the tarball and PostgreSQL.
// The folder `apps` adds a route for each way to succeed or fail.
//   deno task test tests/long/frameworks/check.ts

import "./sveltekit.ts";
import "./next.ts";
import "./apis.ts";
import "./cautions.ts";
