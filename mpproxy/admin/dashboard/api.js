// Calls the admin API. Every error that it throws has a message that can be shown as it is.

const TIMEOUT_MS = 10_000;

export const read = (path, query) => call(`${path}?${new URLSearchParams(query)}`, {});

/**
 * The token goes in a header that the page sets itself. A browser never adds that header by itself,
 * as it does a cookie or a password, so another site's page cannot make it send a change.
 */
export async function change(method, path, body, token) {
  if (!token) throw new TokenError("This needs the admin token. The command “mpproxy token -c FILE” prints it.");
  if (/[^ -~]/.test(token)) throw new TokenError("That is not the admin token.");
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  return call(path, { method, headers, body: JSON.stringify(body) });
}

export class TokenError extends Error {}

async function call(path, options) {
  // The page's own URL may have a password in it, which fetch() refuses.
  const url = new URL(`api/v1/${path}`, location.origin + location.pathname);
  let response, answer;
  try {
    response = await fetch(url, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
    answer = await response.json();
  } catch {
    const doubt = options.method ? " The change may or may not have been made." : "";
    throw new Error(`The admin listener does not answer.${doubt}`);
  }
  if (response.ok) return answer;
  if (response.status !== 401) throw new Error(`mpproxy says: ${answer.error}.`);
  throw new TokenError(options.method ? "That is not the admin token." : "The admin token has changed. Reload this page.");
}

/** Runs `job` over and over. A slow job gets a longer pause, so that the page never loads the daemon. */
export async function repeat(job, pauseMs, mostPauseMs = pauseMs) {
  for (;;) {
    const began = performance.now();
    await job().catch(reportError);
    const waitMs = Math.min(Math.max(pauseMs, 20 * (performance.now() - began)), mostPauseMs);
    await new Promise((resolve) => setTimeout(resolve, waitMs));
  }
}
