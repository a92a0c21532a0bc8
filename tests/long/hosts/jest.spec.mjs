import { test } from "@jest/globals";
import { plant } from "./planted.mjs";

await plant(test);
