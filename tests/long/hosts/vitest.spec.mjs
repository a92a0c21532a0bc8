import { test } from "vitest";
import { plant } from "./planted.mjs";

await plant(test);
