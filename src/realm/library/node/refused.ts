/**
 * Functions of Node's modules that a service doesn't have. Importing one by name fails at start-up. Reached through
 * the module's object, each says what to do instead.
 */
const REFUSED: Readonly<Record<string, readonly [names: string, advice: string]>> = {
  crypto: [
    'createCipheriv createDecipheriv createECDH createPrivateKey createPublicKey createSign createVerify ' +
      'generateKeyPair generateKeyPairSync privateDecrypt publicEncrypt sign verify',
    'Use a package written in JavaScript, such as @noble/ciphers or @noble/curves.',
  ],
  worker_threads: [
    'BroadcastChannel markAsUntransferable moveMessagePortToContext',
    'Use parentPort, or a MessageChannel.',
  ],
  url: ['format parse resolve', 'Use the URL class.'],
};

export function refusedIn(module: string): Record<string, () => never> {
  const refused = REFUSED[module];
  if (refused === undefined) return {};
  const [names, advice] = refused;
  const refuser = (name: string) => (): never => {
    throw new Error(`${module}.${name} is not available in a Lockstep service. ${advice}`);
  };
  return Object.fromEntries(names.split(' ').map((name) => [name, refuser(name)]));
}
