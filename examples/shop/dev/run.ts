// `deno task shop`: the shop, on throwaway servers for whichever of DATABASE_URL and REDIS_URL is not set.

import { App, Bean, Phase } from "@beanpole/core";
import { Config, config } from "../config.ts";
import { shop } from "../shop.ts";
import { server } from "../web.ts";
import { postgres, redis, type Throwaway } from "./servers.ts";

/** The configuration needs this bean, so the servers are released after every client. */
function throwaway<const Name extends string>(variable: Name, make: () => Promise<Throwaway>) {
  return Bean.define(variable, {
    async acquire(_, { use }) {
      const given = Deno.env.get(variable);
      if (given) return given;
      const server = use(await make());
      await server.start();
      return server.url;
    },
  });
}

const urls = { DATABASE_URL: throwaway("DATABASE_URL", postgres), REDIS_URL: throwaway("REDIS_URL", redis) };

const devConfig = Bean.make(config, {
  needs: urls,
  acquire: (urls) => Config.parse({ ...Deno.env.toObject(), ...urls }),
});

const hint = Bean.define("hint", {
  needs: { server },
  start(_, { server: { addr } }) {
    const url = `http://${addr?.hostname}:${addr?.port}`;
    console.log(`Try:
  curl ${url}/products
  curl ${url}/users -d '{"email": "you@example.com"}'
  curl ${url}/orders -H "authorization: Bearer $TOKEN" -d '{"reference": "a1", "product": "beans", "quantity": 2}'`);
  },
  phase: Phase.last,
});

await App.run([shop, Object.values(urls), hint], { overrides: [devConfig] });
