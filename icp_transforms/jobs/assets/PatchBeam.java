import java.io.FileOutputStream;
import java.util.List;
import java.util.jar.JarEntry;
import java.util.jar.JarOutputStream;
import javassist.CannotCompileException;
import javassist.ClassPool;
import javassist.CtClass;
import javassist.expr.ExprEditor;
import javassist.expr.MethodCall;

/**
 * Writes a jar with changed copies of two of Beam's classes, for which Beam has no setting.
 *
 * <p>The jar goes first on the class path. Run as: java -cp 'JARS/*' PatchBeam.java NEW_JAR
 */
public class PatchBeam {
  private static final String FACTORY =
      "org.apache.beam.sdk.fn.server.ServerFactory$InetSocketAddressServerFactory";
  private static final String INVOKER = "org.apache.beam.runners.flink.FlinkJobInvoker";
  private static final String OPTIONS = "org.apache.beam.runners.flink.FlinkPipelineOptions";
  private static final String ADDRESS = "System.getProperty(\"icp.host.address\", \"127.0.0.1\")";
  private static final String NAME = "System.getProperty(\"icp.host.name\", \"localhost\")";

  public static void main(String[] arguments) throws Exception {
    try (var jar = new JarOutputStream(new FileOutputStream(arguments[0]))) {
      for (CtClass patched : List.of(bindingOneAddress(), sendingNoJars())) {
        jar.putNextEntry(new JarEntry(patched.getName().replace('.', '/') + ".class"));
        jar.write(patched.toBytecode());
      }
    }
  }

  /** Beam's own servers bind every interface. */
  private static CtClass bindingOneAddress() throws Exception {
    CtClass factory = ClassPool.getDefault().get(FACTORY);
    String socket = "new java.net.InetSocketAddress(" + ADDRESS + ", $1)";
    replaceCall(factory, "forPort", "%s.forAddress(" + socket + ")");
    replaceCall(factory, "getHostName", NAME); // what a server tells its clients to connect to
    return factory;
  }

  /** Beam's job server sends its whole class path with each job. Its own cluster has it already. */
  private static CtClass sendingNoJars() throws Exception {
    CtClass invoker = ClassPool.getDefault().get(INVOKER);
    String cluster = "((" + OPTIONS + ") $2).getFlinkMaster()";
    String isOwnCluster = cluster + ".equals(serverConfig.getFlinkMaster())";
    String jars = isOwnCluster + " ? java.util.Collections.emptyList() : $proceed($$)";
    replaceCall(invoker, "detectClassPathResourcesToStage", jars);
    return invoker;
  }

  /**
   * In the expression, %s is the class of the method that was called, $1 and $2 are its arguments,
   * and $proceed($$) is the call itself.
   */
  private static void replaceCall(CtClass owner, String method, String expression)
      throws CannotCompileException {
    var editor =
        new ExprEditor() {
          int replaced = 0;

          @Override
          public void edit(MethodCall call) throws CannotCompileException {
            if (call.getMethodName().equals(method)) {
              call.replace("$_ = " + String.format(expression, call.getClassName()) + ";");
              replaced++;
            }
          }
        };
    owner.instrument(editor);
    if (editor.replaced == 0) {
      throw new IllegalStateException(owner.getName() + " of this Beam does not call " + method);
    }
  }
}
