/** The source of a large app, with `App` and `Bean` in scope. It is started whole, and then without one bean. */
export function modular(size: number, modules: number, missing: number) {
  const numbers = Array.from({ length: size }, (_, n) => n);
  const beans = numbers.map((n) => `
    const b${n} = Bean.define("b${n}", {
      needs: { ${n > 0 ? `a: b${n - 1}, b: b${n >> 1}` : ""} },
      acquire: (deps) => ({ n${n}: ${n > 0 ? `deps.a.n${n - 1}` : "0"} }),
    });`);
  const lists = (prefix: string, kept: number[]) => {
    const groups = [...Map.groupBy(kept, (n) => n % modules)];
    return groups.map(([index, members]) => `const ${prefix}${index} = [${members.map((n) => `b${n}`)}];`)
      .join("\n") + `const ${prefix} = await App.start([${groups.map(([index]) => prefix + index)}]);`;
  };
  return `${beans.join("")}
    ${lists("whole", numbers)}
    const last: number = whole.get(b${size - 1}).n${size - 1};
    ${lists("holed", numbers.filter((n) => n !== missing))}`;
}
