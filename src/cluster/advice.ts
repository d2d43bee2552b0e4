import { ROOT } from './records.js';

/** By what etcd, or TLS, has said. */
const ADVICE: readonly (readonly [RegExp, string])[] = [
  [
    /unable to verify|unable to get .*issuer|self.signed/,
    "Give the authority of etcd's certificate with --etcd-ca.",
  ],
  [
    /alert (bad certificate|certificate required|unknown ca)/,
    'Give a certificate that etcd trusts, with --etcd-cert and --etcd-key.',
  ],
  [/user name is empty/, 'Give --etcd-user, with --etcd-password-file or LOCKSTEP_ETCD_PASSWORD.'],
  [/invalid user ID or password/, 'Check --etcd-user and its password.'],
  [/permission denied/, `Give --etcd-user a user whose role may read and write the prefix ${ROOT}.`],
];

/** The message of a request to etcd that has failed, and what to do about it: `otherwise`, unless the cause is known. */
export function advised({ message }: Error, otherwise = ''): string {
  const [, advice = otherwise] = ADVICE.find(([pattern]) => pattern.test(message)) ?? [];
  return `${message} ${advice}`.trim();
}
