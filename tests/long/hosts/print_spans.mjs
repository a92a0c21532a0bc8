// On Node, registers OpenTelemetry's SDK and prints all spans at the exit. Deno exports its spans by itself.

import process from "node:process";

if (!process.versions.deno) {
  const sdk = await import("@opentelemetry/sdk-trace-node");
  const spans = new sdk.InMemorySpanExporter();
  new sdk.NodeTracerProvider({ spanProcessors: [new sdk.SimpleSpanProcessor(spans)] }).register();
  const plain = (span) => ({
    ...span.spanContext(),
    name: span.name,
    kind: span.kind + 1, // as OTLP counts them
    parentSpanId: span.parentSpanContext?.spanId,
    links: span.links.map(({ context }) => context),
  });
  process.on("exit", () => console.log(JSON.stringify(spans.getFinishedSpans().map(plain))));
}
