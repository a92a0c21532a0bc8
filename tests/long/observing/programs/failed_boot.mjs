// Boots with the logger that the first argument names. The boot fails unless the second argument is "succeeds".

import process from "node:process";
import pino from "pino";
import winston from "winston";
import { App, Bean } from "@beanpole/core";

const [kind, outcome] = process.argv.slice(2);
const LOGGERS = {
  none: () => undefined,
  pino: () => pino(),
  "winston's file": () =>
    winston.createLogger({ transports: [new winston.transports.File({ filename: process.env.LOG_FILE })] }),
  "never writes": () => ({ info() {}, warn() {}, error: () => void setInterval(() => {}, 1000) }),
};

function connect() {
  if (outcome !== "succeeds") throw new Error("the password is wrong");
}
const db = Bean.define("db", { init: () => connect() });
await App.run([db], { logger: LOGGERS[kind](), main() {} });
