// A command in a real pseudo-terminal, through util-linux's `script`.

import { watch } from "../../support/process.ts";

export function inTerminal(cwd: string, command: string, env: Record<string, string> = {}) {
  const child = new Deno.Command("script", {
    // The shell outlives the command, as a user's does. Without it the terminal would hang up on what is left.
    args: ["-qec", `trap : INT; ${command}; echo "status $?"; read -r _`, "/dev/null"],
    cwd,
    env: { NO_COLOR: "1", SHELL: "/bin/bash", ...env },
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const keyboard = child.stdin.getWriter();
  const watched = watch(child);
  const patience = setTimeout(() => child.kill("SIGKILL"), 60_000);
  return {
    ...watched,
    type: (text: string) => keyboard.write(new TextEncoder().encode(text)),
    async [Symbol.asyncDispose]() {
      clearTimeout(patience);
      await keyboard.close().catch(() => {});
      await watched[Symbol.asyncDispose]();
    },
  };
}
