export default {
  // Unless agentUpgrade is off, the build asks a registry for newer versions.
  experimental: { agentUpgrade: false, authInterrupts: true, cpus: 1 },
};
