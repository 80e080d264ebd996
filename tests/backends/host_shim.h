// Runs a CUDA kernel on the host, one block at a time, with a fiber for each thread.
//
// A fiber runs alone until it reaches a barrier, so every race goes as badly as it can, and a
// missing barrier gives a wrong answer. The order of the fibers reverses from block to block and
// changes among barriers, so that no order can be relied on.
#include <math.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(threads, blocks)
#define __syncthreads() shim::wait_at(__LINE__)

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
enum { NEW = 0, RETURNED = -1 };
enum Fault { NONE, DIVERGENT_BARRIER, SHARED_OVERRUN };

// GCC's own setjmp saves three words. The C library's is several times slower, and swapcontext
// makes a system call.
typedef void* Place[5];

struct Fiber {
    Place resume;
    int at;  // The line of the barrier at which it waits.
};

static Fiber fibers[MOST_THREADS];
alignas(16) static char stacks[MOST_THREADS][STACK_BYTES + 64];
static Place scheduler;
static int direction;
static void (*body)();

static void fiber_main();

__attribute__((noinline)) static void start() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[threadIdx.x], 0, STACK_BYTES};
    makecontext(&context, fiber_main, 0);
    setcontext(&context);
}

// Each fiber hands over to the next, and the last one to the scheduler.
__attribute__((noinline)) static void hand_over() {
    threadIdx.x += direction;
    if (threadIdx.x >= blockDim.x) __builtin_longjmp(scheduler, 1);
    if (fibers[threadIdx.x].at != NEW) __builtin_longjmp(fibers[threadIdx.x].resume, 1);
    start();
}

__attribute__((noinline)) static void wait_at(int line) {
    fibers[threadIdx.x].at = line;
    if (!__builtin_setjmp(fibers[threadIdx.x].resume)) hand_over();
}

static void fiber_main() {
    body();
    wait_at(RETURNED);
}

__attribute__((noinline)) static void run_to_barrier(bool reversed) {
    direction = reversed ? -1 : 1;
    threadIdx.x = reversed ? blockDim.x : -1;
    if (!__builtin_setjmp(scheduler)) hand_over();
}

static Fault run_block() {
    for (unsigned i = 0; i < blockDim.x; ++i) fibers[i].at = NEW;
    for (unsigned phase = 0; fibers[0].at != RETURNED; ++phase) {
        run_to_barrier((blockIdx.x + phase / 3) % 2);
        for (unsigned i = 1; i < blockDim.x; ++i) {
            if (fibers[i].at != fibers[0].at) return DIVERGENT_BARRIER;
        }
    }
    return NONE;
}

// Shared memory starts as NaN, since a device leaves it undefined.
static Fault run_grid(unsigned blocks, unsigned threads, void* shared, unsigned shared_bytes) {
    unsigned char* bytes = static_cast<unsigned char*>(shared);
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        memset(bytes, POISON, shared_bytes + GUARD_BYTES);
        if (Fault fault = run_block()) return fault;
        for (unsigned i = 0; i < GUARD_BYTES; ++i) {
            if (bytes[shared_bytes + i] != POISON) return SHARED_OVERRUN;
        }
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

#define HOST_ENTRY(kernel, SharedType)                                                          \
    alignas(16) SharedType shared[1 << 17];                                                     \
    extern "C" int launch(unsigned blocks, unsigned threads, unsigned bytes, void** addresses) { \
        static void** arguments;                                                                \
        arguments = addresses;                                                                  \
        shim::body = [] { shim::call(kernel, arguments); };                                     \
        return shim::run_grid(blocks, threads, shared, bytes);                                  \
    }
