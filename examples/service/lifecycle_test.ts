// Fails every step of every bean of the service in turn, and looks for leaks.
//   deno test -A examples/service

import { testLifecycle } from "@beanpole/core/testing";
import { localConfig } from "./config.ts";
import { held } from "./held.ts";
import { http, service } from "./service.ts";

const dir = await Deno.makeTempDir();
addEventListener("unload", () => Deno.removeSync(dir, { recursive: true }));

testLifecycle("notes", service, {
  overrides: [localConfig(dir)],
  async exercise(app) {
    const response = await fetch(`http://127.0.0.1:${app.get(http).addr?.port}/notes`, {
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
