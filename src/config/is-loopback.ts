/** Whether a host, in lower case and without brackets, always means this machine. */
export function isLoopback(host: string): boolean {
  return /^((.+\.)?localhost\.?|(::ffff:)?127(\.\d+){3}|::1|0\.0\.0\.0|::)$/.test(host);
}
