// Runs a CUDA kernel on the host, with a fiber for each thread.
//
// A fiber runs alone until it reaches a barrier, so every race goes as badly as it can, and a
// missing barrier gives a wrong answer. The order of the fibers reverses from block to block and
// changes among barriers, so that no order can be relied on.
//
// Only a few blocks are resident at a time. A block runs until it ends or makes an atomic
// operation, and then a random one goes on. Fences do nothing here, so they are not tested.
#include <math.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(threads, blocks)
#define __syncthreads() shim::wait_at(__LINE__)
#define __threadfence()

static struct {
    unsigned x;
} threadIdx, blockIdx, blockDim;

inline float __int_as_float(int bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

namespace shim {

enum { MOST_THREADS = 1024, STACK_BYTES = 1 << 15, GUARD_BYTES = 1024, POISON = 0xff };
enum { RESIDENT_BLOCKS = 3, MOST_IDLE_POLLS = 10000 };
enum { NEW = 0, RETURNED = -1 };
enum Fault { NONE, DIVERGENT_BARRIER, SHARED_OVERRUN, DEADLOCK };

// GCC's own setjmp saves three words. The C library's is several times slower, and swapcontext
// makes a system call.
typedef void* Place[5];

struct Fiber {
    Place resume;
    int at;  // The line of the barrier at which it waits.
};

struct Block {
    bool is_resident, is_paused;
    unsigned index, phase, paused_thread;
    int direction;
    Fiber fibers[MOST_THREADS];
    unsigned char shared[1 << 19];
    alignas(16) char stacks[MOST_THREADS][STACK_BYTES + 64];
};

static Block resident[RESIDENT_BLOCKS], *block;
static Place scheduler;
static int idle_polls;
static void (*body)();

static void fiber_main();

__attribute__((noinline)) static void start() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {block->stacks[threadIdx.x], 0, STACK_BYTES};
    makecontext(&context, fiber_main, 0);
    setcontext(&context);
}

__attribute__((noinline)) static void jump(Place place) { __builtin_longjmp(place, 1); }

// Each fiber hands over to the next, and the last one to the scheduler.
__attribute__((noinline)) static void hand_over() {
    threadIdx.x += block->direction;
    if (threadIdx.x >= blockDim.x) __builtin_longjmp(scheduler, 1);
    Fiber& next = block->fibers[threadIdx.x];
    if (next.at != NEW) __builtin_longjmp(next.resume, 1);
    start();
}

__attribute__((noinline)) static void wait_at(int line) {
    block->fibers[threadIdx.x].at = line;
    if (!__builtin_setjmp(block->fibers[threadIdx.x].resume)) hand_over();
}

// Without noipa, GCC would assume that no memory changes during the pause.
__attribute__((noipa, unused)) static void pause_block() {
    block->is_paused = true;
    block->paused_thread = threadIdx.x;
    if (!__builtin_setjmp(block->fibers[threadIdx.x].resume)) jump(scheduler);
}

static void fiber_main() {
    body();
    wait_at(RETURNED);
}

__attribute__((noipa)) static void run_to_barrier() {
    if (__builtin_setjmp(scheduler)) return;
    if (block->is_paused) {
        block->is_paused = false;
        threadIdx.x = block->paused_thread;
        jump(block->fibers[threadIdx.x].resume);
    }
    const bool reversed = (blockIdx.x + block->phase++ / 3) % 2;
    block->direction = reversed ? -1 : 1;
    threadIdx.x = reversed ? blockDim.x : -1;
    hand_over();
}

// Until the block ends or pauses. Shared memory starts as NaN, since a device leaves it undefined.
static Fault run_block(unsigned char* shared, unsigned bytes) {
    blockIdx.x = block->index;
    memset(shared, POISON, bytes + GUARD_BYTES);
    if (block->is_paused) memcpy(shared, block->shared, bytes);
    do {
        run_to_barrier();
        for (unsigned i = 1; !block->is_paused && i < blockDim.x; ++i) {
            if (block->fibers[i].at != block->fibers[0].at) return DIVERGENT_BARRIER;
        }
    } while (!block->is_paused && block->fibers[0].at != RETURNED);
    block->is_resident = block->is_paused;
    if (block->is_paused) memcpy(block->shared, shared, bytes);
    for (unsigned i = 0; i < GUARD_BYTES; ++i) {
        if (shared[bytes + i] != POISON) return SHARED_OVERRUN;
    }
    return NONE;
}

static Fault run_grid(unsigned blocks, unsigned threads, void* shared, unsigned shared_bytes) {
    blockDim.x = threads;
    idle_polls = 0;
    for (Block& each : resident) each.is_resident = each.is_paused = false;
    for (unsigned started = 0, ended = 0, random = 1; ended < blocks;) {
        random = random * 1664525 + 1013904223;
        block = resident + (random >> 16) % RESIDENT_BLOCKS;
        if (!block->is_resident) {
            if (started == blocks) continue;
            block->index = started++;
            block->phase = 0;
            for (unsigned i = 0; i < threads; ++i) block->fibers[i].at = NEW;
        }
        if (Fault fault = run_block(static_cast<unsigned char*>(shared), shared_bytes)) return fault;
        if (idle_polls > MOST_IDLE_POLLS) return DEADLOCK;
        ended += !block->is_resident;
    }
    return NONE;
}

// As on a device, each argument is read from an address as the type that the kernel declares.
template <class... Types, size_t... I>
void call(void (*kernel)(Types...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Types*>(arguments[I])...);
}

template <class... Types>
void call(void (*kernel)(Types...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<Types...>{});
}

}  // namespace shim

inline int atomicAdd(int* address, int change) {
    const int before = *address;
    *address += change;
    shim::idle_polls = change ? 0 : shim::idle_polls + 1;
    shim::pause_block();
    return before;
}

#define HOST_ENTRY(kernel)                                                                 \
    extern "C" int launch_##kernel(unsigned blocks, unsigned threads, unsigned bytes,      \
                                   void** addresses) {                                     \
        static void** arguments;                                                           \
        arguments = addresses;                                                             \
        shim::body = [] { shim::call(kernel, arguments); };                                \
        return shim::run_grid(blocks, threads, shared, bytes);                             \
    }
