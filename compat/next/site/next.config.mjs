export default {
  // This is the cure for two copies that docs/runtimes.md gives. The test builds the site with it and without it.
  serverExternalPackages: process.env.ONE_COPY ? ['millrace'] : [],
  // By default, the build asks a server on the internet whether Next.js should be upgraded.
  experimental: { agentUpgrade: false },
};
