import { createTransport } from "nodemailer";
import { Bean } from "@beanpole/core";
import { config } from "./config.ts";

export interface Mailer {
  send(to: string, text: string): Promise<unknown>;
}

export const mailer = Bean.define("mailer", {
  needs: { config },
  when: ({ config }) => config.SMTP_URL !== undefined,
  acquire({ config }, { use }): Mailer {
    const transport = use(createTransport(config.SMTP_URL!), (transport) => transport.close());
    return {
      send: (to, text) => transport.sendMail({ from: "shop@example.com", subject: "Receipt", to, text }),
    };
  },
});
