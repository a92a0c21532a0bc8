// Beans are layers, so a script can compose them with plain Effect and no App.
//   deno run -A examples/script.ts

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import { Bean } from "@beanpole/core";

class Dir extends Context.Service<Dir, string>()("Dir") {}
class Scratch extends Context.Service<Scratch, Deno.FsFile>()("Scratch") {}

const dir = Bean.make(Dir, {
  acquire: () => Deno.makeTempDir(),
  release: (path) => Deno.remove(path, { recursive: true }).then(() => console.log("removed the directory")),
});

const scratch = Bean.make(Scratch, {
  needs: { dir: Dir },
  acquire: ({ dir }) => Deno.create(`${dir}/scratch.txt`),
});

const program = Effect.gen(function* () {
  const file = yield* Scratch;
  console.log(`wrote ${file.writeSync(new TextEncoder().encode("hello"))} bytes`);
});

await Effect.runPromise(Effect.provide(program, Layer.provide(scratch, dir)));
