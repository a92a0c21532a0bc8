// The recipes of docs/recipes/jobs.md for consumers, gRPC and probes, on the tarball and on real servers.
// Each promise has a control: the same block with one fault put in, which the same check must catch.
//   deno task test tests/long/consumers/check.ts

import "./jetstream.ts";
import "./probes.ts";
import "./bullmq.ts";
import "./grpc.ts";
