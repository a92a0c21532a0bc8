import { PassThrough, Readable } from "node:stream";
import { assertEquals } from "@std/assert";
import { App, Bean } from "@beanpole/core";

const STREAMS = { readable: () => new Readable({ read() {} }), duplex: () => new PassThrough() };

for (const [name, open] of Object.entries(STREAMS)) {
  Deno.test(`a ${name} stream that a bean both owns and consumes closes cleanly`, async () => {
    const [value, used] = [open(), open()];
    const reader = Bean.define("reader", {
      acquire: () => value,
      start(self, _deps, { consume, use }) {
        consume(self, () => {});
        consume(use(used), () => {});
      },
    });
    await (await App.start([reader])).close();
    assertEquals([value.closed, used.closed], [true, true]);
  });
}
