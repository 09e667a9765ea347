/** Uses /dev/shm through the library whose module is its argument. */
const { Queue, SharedMemory } = await import(process.argv[2]);

const shm = SharedMemory.create("/a", 100 << 20);
shm.map().bytes[0] = 7;
let refusal;
try {
  shm.resize(200 << 20);
} catch (error) {
  refusal = error.code;
}
const jobs = Queue.open("/jobs");
const received = jobs.receiveAsync();
jobs.send(new TextEncoder().encode("hello"));
console.log(refusal, new TextDecoder().decode(await received), SharedMemory.list().map(({ name }) => name).join());
