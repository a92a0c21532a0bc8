import process from "node:process";
import pino from "pino";
import winston from "winston";
import { App, Bean } from "@beanpole/core";

const LOGGERS = {
  pino: () => pino(),
  winston: () => winston.createLogger({ transports: [new winston.transports.Console()] }),
};
const pool = Bean.define("pool %s", {
  acquire: () => ({ end() {} }),
  stop: () => Promise.reject(new Error("boom")),
});
await App.run([pool], { logger: LOGGERS[process.argv[2]](), main() {} });
