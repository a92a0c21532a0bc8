import { test } from "node:test";
import { plant } from "./planted.mjs";

await plant(test);
