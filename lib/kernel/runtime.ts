export const IS_DENO = "Deno" in globalThis;
export const IS_WORKERD = "WebSocketPair" in globalThis;
