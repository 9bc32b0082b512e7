/* A stand-in for the CUDA driver, with the real one's signatures. It refuses a call that the real
 * one would, and runs a launch by the function in `on_host`. */
#include <stdint.h>
#include <string.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_IMAGE = 200, NO_CONTEXT = 201 };
enum { STREAM = 0x51, CONTEXT = 0xc0, MODULE = 0x30, FUNCTION = 0xf0 };

void (*on_host)(const int64_t *words);
int loads, unloads, launches, pushed, is_full;

static int stream_context(intptr_t stream, intptr_t *context) {
  *context = CONTEXT;
  return stream == STREAM ? SUCCESS : INVALID_VALUE;
}
static int push(intptr_t context) { return context == CONTEXT && ++pushed ? SUCCESS : NO_CONTEXT; }
static int pop(intptr_t *context) { return *context = CONTEXT, pushed-- ? SUCCESS : NO_CONTEXT; }
static int synchronize(void) { return pushed ? SUCCESS : NO_CONTEXT; }
static int device(int *found) { return *found = 0, synchronize(); }
static int attribute(int *value, int which, int device) {
  *value = which == 75 ? 9 : 0; /* the compute capability's major and minor parts */
  return !device && (which == 75 || which == 76) ? SUCCESS : INVALID_VALUE;
}
static int load(intptr_t *module, const char *image) {
  *module = MODULE, loads++;
  return memcmp(image, "\177ELF", 4) ? INVALID_IMAGE : synchronize();
}
static int unload(intptr_t module) { return unloads++, module == MODULE ? synchronize() : INVALID_VALUE; }
static int function(intptr_t *found, intptr_t module, const char *name) {
  *found = FUNCTION;
  return module == MODULE && !strcmp(name, "run") ? synchronize() : INVALID_VALUE;
}
static int launch(intptr_t f, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                  unsigned bz, unsigned shared, intptr_t stream, int64_t **parameters, void *extra) {
  int64_t spare = (int64_t)gx * bx - parameters[0][0];
  if (f != FUNCTION || stream != STREAM || gy * gz * by * bz != 1 || shared || extra) return INVALID_VALUE;
  if (spare < 0 || spare >= bx || bx > 1024) return INVALID_VALUE;
  if (is_full) return OUT_OF_MEMORY;
  on_host(parameters[0]), launches++;
  return synchronize();
}

int cuGetProcAddress_v2(const char *name, void **found, int version, uint64_t flags, void *status) {
  const struct { const char *name; void *address; } all[] = {
      {"cuStreamGetCtx", stream_context}, {"cuCtxPushCurrent", push}, {"cuCtxPopCurrent", pop},
      {"cuCtxSynchronize", synchronize}, {"cuCtxGetDevice", device}, {"cuModuleUnload", unload},
      {"cuDeviceGetAttribute", attribute}, {"cuModuleLoadData", load},
      {"cuModuleGetFunction", function}, {"cuLaunchKernel", launch}};
  *found = 0;
  for (unsigned i = 0; i < sizeof all / sizeof *all; i++)
    if (!strcmp(name, all[i].name)) *found = all[i].address;
  return SUCCESS;
}
