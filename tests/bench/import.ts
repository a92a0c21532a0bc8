// Prints how long a new process takes to import the modules that are its arguments.

const source = Deno.args.map((module) => `import "${import.meta.resolve(module)}";`).join("");
const began = performance.now();
await import(`data:text/javascript,${encodeURIComponent(source)}`);
console.log(performance.now() - began);
