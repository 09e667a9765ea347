/** Leaves one object behind, through the library whose module is its argument. */
const { SharedMemory } = await import(process.argv[2]);
SharedMemory.create("/left", 4096).close();
