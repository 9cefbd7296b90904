// Stands in for libcuda, and prints the calls that it gets. Handles are small numbers.
#include <cstdio>
#include <cstring>

using Handle = long;

static int get_context(Handle* context) { return *context = 11, 0; }
static int push(Handle context) { return printf("push %ld\n", context), 0; }
static int pop(Handle* context) { return *context = 11, puts("pop"), 0; }
static int load(Handle* module, const char* image) {
    return *module = 22, printf("load %.3s\n", image + 1), 0;
}

static int get_function(Handle* function, Handle module, const char* name) {
    return *function = 33, printf("function %s of %ld\n", name, module), 0;
}

static int occupancy(int* blocks, Handle function, int threads, size_t) {
    return *blocks = 3, printf("occupancy of %ld with %d threads\n", function, threads), 0;
}

static int launch(
    Handle function, int x, int y, int z, int tx, int ty, int tz, int, Handle stream, long** words,
    void*
) {
    printf(
        "launch %ld: %d %d %d blocks, %d %d %d threads, stream %ld: ", function, x, y, z, tx, ty,
        tz, stream
    );
    return printf("%ld %ld %lx [%ld]\n", *words[0], *words[1], *words[2], *(long*)*words[3]), 0;
}

extern "C" int cuGetProcAddress_v2(const char* name, void** address, int, unsigned long, int*) {
    const struct {
        const char* name;
        void* address;
    } functions[] = {
        {"cuCtxGetCurrent", (void*)get_context},
        {"cuCtxPushCurrent", (void*)push},
        {"cuCtxPopCurrent", (void*)pop},
        {"cuModuleLoadData", (void*)load},
        {"cuModuleGetFunction", (void*)get_function},
        {"cuOccupancyMaxActiveBlocksPerMultiprocessor", (void*)occupancy},
        {"cuLaunchKernel", (void*)launch},
    };
    *address = nullptr;
    for (const auto& function : functions)
        if (!strcmp(name, function.name)) *address = function.address;
    return 0;
}
