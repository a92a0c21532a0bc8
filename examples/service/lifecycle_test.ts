// Fails every step of every bean of the service in turn, and looks for leaks.
//   deno test -A examples/service

import { testLifecycle } from "@beanpole/core/testing";
import { held } from "./held.ts";
import { Http, service } from "./service.ts";

const dir = await Deno.makeTempDir();
addEventListener("unload", () => Deno.removeSync(dir, { recursive: true }));

testLifecycle("notes", service({ dir, port: 0 }), {
  async exercise(app) {
    const response = await fetch(`http://127.0.0.1:${app.get(Http).addr?.port}/notes`, {
      method: "POST",
      body: "hello",
    });
    await response.json();
  },
  // Deno's sanitizers do not see SQLite handles.
  check() {
    const leaks = held(dir);
    if (leaks.length > 0) throw new Error(`still in use: ${leaks.join(", ")}`);
  },
});
