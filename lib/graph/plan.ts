import { type Definition, isEager, isStartable } from "../bean/definition.ts";
import { phaseLabel } from "../bean/phase.ts";
import { phaseOf, type Settings } from "../bean/settings.ts";
import type { Plan } from "../types/report.ts";
import { dependenciesFirst } from "./order.ts";
import { byPhase } from "./phases.ts";
import { buildEdgesOf, edgesOf, type Graph } from "./wiring.ts";

export function planOf(graph: Graph, settings: Settings): Plan {
  const needs = buildEdgesOf(graph);
  const built = dependenciesFirst([...graph.values()].filter(isEager), needs);
  const starting = new Set(built.filter((bean) => isStartable(bean) && bean.autoStart));
  const phases = byPhase(starting, needs, (bean) => phaseOf(settings, bean), "up").map((
    [phase, members],
  ) => ({
    phase,
    beans: members.filter((bean) => starting.has(bean)).map((bean) => bean.name),
  }));
  const order = dependenciesFirst(graph.values(), edgesOf(graph));
  return { beans: order.map((bean) => bean.name), phases, toMermaid: () => toMermaid(order, phases) };
}

// Mermaid reads markup, Markdown, icons and maths inside a label, so every character but letters, digits and spaces is escaped.
function label(text: string): string {
  const safe = text.replace(/[\p{Cc}]/gu, " ").replace(
    /[^\p{L}\p{N} ]/gu,
    (char) => `#${char.codePointAt(0)};`,
  );
  return `"${safe.trim() === "" ? "#160;" : safe}"`;
}

function notesOn(bean: Definition): string[] {
  if (bean.kind === "group") return ["group"];
  const own = bean.delegate?.bean ?? bean;
  const fields = (["when", "retry", "restart", "check", "commit"] as const).filter((field) => own[field]);
  if (bean.delegate) return [bean.delegate.note, ...fields];
  if (bean.lifetime !== "singleton") return [bean.lifetime, ...fields];
  return isEager(bean) ? fields : ["lazy", ...fields];
}

function toMermaid(order: readonly Definition[], phases: Plan["phases"]): string {
  const ids = new Map(order.map((bean, index) => [bean.name, `n${index}`]));
  const nodes = new Map(order.map((bean) => {
    const notes = notesOn(bean).join(" ");
    return [bean.name, `${ids.get(bean.name)}[${label(notes ? `${bean.name} (${notes})` : bean.name)}]`];
  }));
  const lines = ["flowchart TB"];
  phases.forEach(({ phase, beans }, index) => {
    lines.push(`  subgraph p${index}[${label(phaseLabel(phase))}]`);
    for (const name of beans) {
      lines.push(`    ${nodes.get(name)}`);
      nodes.delete(name);
    }
    lines.push("  end");
  });
  for (const node of nodes.values()) lines.push(`  ${node}`);
  for (const bean of order) {
    const arrows = bean.needs.filter(({ name }) => ids.has(name)).map(({ name, kind }) =>
      `  ${ids.get(bean.name)} ${kind === "optional" || kind === "provider" ? `-. ${kind} .->` : "-->"} ${
        ids.get(name)
      }`
    );
    lines.push(...new Set(arrows));
  }
  return lines.join("\n");
}
