/** Hosts as addresses and flags name them: an IPv4 address, an IPv6 address with or without brackets, or a name. */

const LOOPBACK_V4 = /^127(?:\.(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)){3}$/;

/** As a socket takes it. */
export function withoutBrackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1');
}

/** As a URL takes it. */
export function withBrackets(host: string): string {
  return host.includes(':') ? `[${withoutBrackets(host)}]` : host;
}

/** What to bind for it. `localhost` is not looked up, so that no resolver can move a listener off loopback. */
export function hostToBind(host: string): string {
  return host.toLowerCase() === 'localhost' ? '127.0.0.1' : withoutBrackets(host);
}

/** Whether only this machine can reach it. No name but `localhost` counts, whatever it resolves to today. */
export function isLoopback(host: string): boolean {
  if (!host.includes(':')) return LOOPBACK_V4.test(hostToBind(host));
  const url = `http://${withBrackets(host)}`;
  return /^[[\]\d:]+$/.test(host) && URL.canParse(url) && new URL(url).hostname === '[::1]';
}
