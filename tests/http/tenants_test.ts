import { assertEquals } from "@std/assert";
import { App, Bean } from "@beanpole/core";
import { beans, config, web } from "../../examples/tenants.ts";
import { connect } from "../support/http.ts";
import { tempDir } from "../support/process.ts";

Deno.test("the tenants example keeps each tenant's notes apart, and a stranger's name reaches no path", async () => {
  await using temp = await tempDir();
  const settings = Bean.value(config, { dir: temp.dir, port: 0, tenants: ["acme", "globex"] });
  await using app = await App.start(beans, { overrides: [settings] });
  const { port } = app.get(web).addr!;
  const post = async (name: string, body: string) =>
    await (await fetch(`http://127.0.0.1:${port}/${name}`, { method: "POST", body })).json();
  assertEquals([await post("acme", "a"), await post("globex", "g"), await post("acme", "b")], [["a"], ["g"], [
    "a",
    "b",
  ]]);
  for (const name of ["", "initech", "..%2Fout", "../out", "acme%00", "%", "__proto__", "ACME", "acme/x"]) {
    using client = await connect(port);
    await client.send(`GET /${name} HTTP/1.1\r\nhost: test\r\n\r\n`);
    assertEquals((await client.read("\r\n")).slice(9, 12), "404", name);
  }
  assertEquals([...Deno.readDirSync(temp.dir)].map(({ name }) => name).sort(), ["acme.db", "globex.db"]);
});
