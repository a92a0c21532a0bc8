// Beans are layers and keys, so a script can compose them with plain Effect. `App.run` releases them on Ctrl-C too,
// which `Effect.runPromise` and `await using` would not.
//   deno run -A examples/script.ts

import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import { App, Bean } from "@beanpole/core";

const dir = Bean.define("dir", {
  acquire: () => Deno.makeTempDir(),
  release: (path) => Deno.remove(path, { recursive: true }).then(() => console.log("removed the directory")),
});

const scratch = Bean.define("scratch", {
  needs: { dir },
  acquire: ({ dir }) => Deno.create(`${dir}/scratch.txt`),
});

const program = Effect.gen(function* () {
  const file = yield* scratch;
  console.log(`wrote ${file.writeSync(new TextEncoder().encode("hello"))} bytes`);
});

await App.run([Layer.provide(scratch, dir)], { mustFinish: true, main: () => program });
